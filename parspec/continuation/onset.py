"""The value of a parameter at which a state turns unstable."""

import math
from contextlib import suppress

from scipy.optimize import brentq

from parspec.continuation.crossings import CROSSES, OVERSHOOT, secant_reach
from parspec.continuation.family import Family
from parspec.continuation.subject import Sample, Subject
from parspec.errors import SolverError
from parspec.steady_state.search import Report

#: The search stays within this factor of the case's value.
REACH = 10.0
#: Steps, as parts of the value: the first, the longest and the shortest.
_FIRST, _LONGEST, _SHORTEST = 0.02, 0.4, 4e-4
_FOLLOWED = 2.0


class _DiedOut(Exception):
    """The state that was followed has ended, so what is known of it says nothing of the next."""


class OnsetSearch:
    """Steps outwards until the leading growth rate changes sign, then Brent's method.

    The leading mode may not feel the parameter at all until another overtakes it. So where the
    secant points nowhere, both sides are searched in turn.
    """

    def __init__(self, family: Family, first: Sample, subject: Subject, report: Report) -> None:
        self._family, self._subject, self._report = family, subject, report
        self._samples = {first.value: first}
        self._start, self._unit = first.value, abs(first.value) or 1.0

    def _growth(self, value: float) -> float:
        if value not in self._samples:
            nearest = self._samples[min(self._samples, key=lambda known: abs(known - value))]
            sample = self._subject.sample(
                self._family.at(value), value, nearest.found, lambda line: None
            )
            self._samples[value], spectrum = sample, sample.spectrum
            if has_died_out := (nearest.kind, sample.kind) == ("moving", "motionless"):
                self._report(
                    "the flow has died out, so the search goes on with the motionless state"
                )
            rate = complex(spectrum.leading.real, spectrum.frequency(spectrum.leading))
            self._report(
                f"{self._family.name} = {value:.10g}: leading {self._subject.rate} {rate:.8g} of "
                f"the {sample.kind} state"
            )
            if has_died_out:
                self._samples = {value: sample}
                raise _DiedOut
        return self._samples[value].spectrum.leading.real

    def run(self) -> Sample:
        while True:
            with suppress(_DiedOut):
                return self._search(*self._samples)

    def _search(self, first: float) -> Sample:
        start = self._start
        limits = sorted((start / REACH, start * REACH)) if start else [-REACH, REACH]
        #: The values that have been tried, in order.
        tried, failure = [first], ""
        while side := self._next_side(tried, limits):
            end = tried[-1] if side > 0 else tried[0]
            ahead = min(max(end + side * self._step(tried[::side]), limits[0]), limits[1])
            try:
                if self._growth(ahead) * self._growth(end) <= 0:
                    break
                tried = sorted([*tried, ahead])
            except SolverError as error:
                limits[side > 0] = end
                failure = f" At {ahead:.6g}, {error}."
        else:
            name, state = self._family.name, "unstable" if self._growth(tried[0]) > 0 else "stable"
            raise SolverError(
                f"no onset nearby: the {self._subject.noun} is {state} for {name} from "
                f"{tried[0]:.6g} to {tried[-1]:.6g}.{failure} Start from another value (--set "
                f"{name}=...)"
                + ", or scan a range with parspec sweep --stability"
                * (type(self._subject) is Subject)
            )
        return self._located(end, ahead)

    def _to_root(self, outwards: list[float]) -> float:
        """How far beyond the last of these values a secant crosses zero: that of the leading
        growth rate, or if that is negative and does not rise, that of another.
        """
        if len(outwards) < 2:
            return math.inf
        old, new = (self._samples[value].spectrum for value in outwards[-2:])
        reach = secant_reach(old, new, [0])
        if reach == math.inf and new.leading.real < 0:
            reach = secant_reach(old, new, range(self._subject.count + 1))
        return reach * abs(outwards[-1] - outwards[-2])

    def _next_side(self, tried: list[float], limits: list[float]) -> int:
        """1 for upwards, −1 for downwards, and 0 if both have reached their limits."""

        def promise(side: int) -> tuple[bool, float]:
            end = tried[::side][-1]
            root = end + side * self._to_root(tried[::side])
            gone = abs(math.log(end / self._start)) if self._start else abs(end)
            return not limits[0] <= root <= limits[1], gone

        sides = [side for side in (1, -1) if tried[::side][-1] != limits[side > 0]]
        return min(sides, key=promise, default=0)

    def _step(self, outwards: list[float]) -> float:
        if len(outwards) == 1:
            return _FIRST * self._unit
        size = abs(outwards[-1]) if self._start else max(abs(outwards[-1]), 1.0)
        root, last = self._to_root(outwards), self._samples[outwards[-1]]
        # A state without flow has no branch to lose, so a secant can be followed further.
        longest = _FOLLOWED if last.kind != "moving" and root < math.inf else _LONGEST
        return min(max(OVERSHOOT * root, _SHORTEST * size), longest * size)

    def _located(self, one: float, other: float) -> Sample:
        change = abs(self._growth(one) - self._growth(other))
        least = (rtol := self._subject.rtol) * self._unit * change / abs(one - other)

        def growth(value: float) -> float:
            """Zero where the root is found already, which spares the sample on its other side."""
            return self._growth(value) * (abs(self._growth(value)) > least)

        root = brentq(growth, one, other, xtol=rtol * self._unit, rtol=rtol)
        if abs(self._growth(root)) > CROSSES * change:
            raise SolverError(
                f"the {self._subject.noun} jumps to another branch near {self._family.name} = "
                f"{root:.6g}, where there may be a fold. Follow it with parspec sweep --stability"
            )
        return self._samples[root]
