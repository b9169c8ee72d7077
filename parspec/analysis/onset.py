"""The value of a parameter at which a steady state turns unstable."""

import math
from typing import NamedTuple

from scipy.optimize import brentq

from parspec.analysis.family import Family
from parspec.analysis.stability import Mode, decisive, leading_modes
from parspec.analysis.steady import Report, find_steady
from parspec.case.expression import Array
from parspec.errors import SolverError

#: The search stays within this factor of the case's value.
REACH = 10.0
_MAX_TRIES = 30


class Sample(NamedTuple):
    value: float
    scalars: Array
    modes: list[Mode]
    is_motionless: bool

    @property
    def eigenvalue(self) -> complex:
        return decisive(self.modes)[0].eigenvalue


class OnsetSearch:
    """Secant steps until the leading growth rate changes sign, then Brent's method."""

    def __init__(self, family: Family, first: Sample, count: int, report: Report) -> None:
        self._family, self._count, self._report = family, count, report
        self._samples = {first.value: first}
        self._start = first.value

    def _growth(self, value: float) -> float:
        if value not in self._samples:
            nearest = self._samples[min(self._samples, key=lambda known: abs(known - value))]
            problem = self._family.at(value)
            find_steady(problem, nearest.scalars, lambda line: None, is_close=True)
            modes = leading_modes(problem, self._count)
            sample = Sample(value, problem.state.scalars.copy(), modes, problem.is_motionless())
            if sample.is_motionless and not nearest.is_motionless:
                self._report(
                    "the flow has died out, so the search goes on with the motionless state"
                )
                self._samples.clear()
            self._samples[value] = sample
            self._report(
                f"{self._family.name} = {value:.10g}: leading eigenvalue {sample.eigenvalue:.8g}"
            )
        return self._samples[value].eigenvalue.real

    def run(self) -> Sample:
        start = self._start
        scale = abs(start) or 1.0
        low, high = sorted((start / REACH, start * REACH)) if start else (-REACH, REACH)
        here, ahead = start, start + 0.02 * scale
        for _ in range(_MAX_TRIES):
            new, old = self._growth(ahead), self._growth(here)
            if new * old <= 0:
                root = brentq(self._growth, here, ahead, xtol=1e-10 * scale, rtol=1e-10)
                self._growth(root)
                if abs(self._samples[root].eigenvalue.real) > 1e-3 * abs(new - old):
                    raise SolverError(
                        f"the steady state jumps to another branch near {self._family.name} = "
                        f"{root:.6g}, where there may be a fold. Follow it with parspec sweep "
                        "--stability"
                    )
                return self._samples[root]
            if abs(new) > abs(old) and here == start:
                here, ahead, old, new = ahead, here, new, old
            # A little past the secant's root, so as to bracket it.
            distance = 1.1 * new / (old - new) if abs(new) < abs(old) else math.inf
            longest = 0.4 * max(abs(ahead), 0.0 if start else 1.0)
            step = math.copysign(
                min(max(abs(distance * (ahead - here)), 1e-3 * longest), longest), ahead - here
            )
            here, ahead = ahead, min(max(ahead + step, low), high)
            if ahead == here:
                break
        tried = sorted(self._samples)
        raise SolverError(
            f"no onset nearby: the steady state is {'unstable' if old > 0 else 'stable'} for "
            f"{self._family.name} from {tried[0]:.6g} to {tried[-1]:.6g}. Start from another value "
            f"(--set {self._family.name}=...), or scan a range with parspec sweep --stability"
        )
