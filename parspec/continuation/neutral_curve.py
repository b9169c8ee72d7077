"""An onset against a second parameter, and the least of them."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np
from scipy.optimize import minimize_scalar

from parspec.continuation.family import Family
from parspec.continuation.onset import OnsetSearch
from parspec.continuation.subject import Sample, Subject
from parspec.parallel.collective import agreed
from parspec.physics.state import State
from parspec.steady_state.problem import SteadyProblem
from parspec.steady_state.search import Report

#: A range is sampled at so many values, which is enough to draw it and to bracket its minima.
_SAMPLES = 15
#: Brent's method closes in on a minimum to this part of the range, and a parabola does the rest.
#: Comparing onsets alone could place it only to the square root of their own errors.
_XTOL = 2e-4
#: The onsets of two neighbours foretell the next, but by no more than this factor.
_MOST_CHANGE = 1.5


def spaced(low: float, high: float) -> list[float]:
    return [float(f"{value:.15g}") for value in np.linspace(low, high, _SAMPLES)]


class NeutralCurve:
    """`along` is the family of the second parameter, and `name` the one that is critical."""

    def __init__(
        self, along: Family, name: str, subject: Subject, start: State, report: Report
    ) -> None:
        self._start, self.subject = start, subject
        self._along, self._name, self._report = along, name, report
        self.onsets: dict[float, float] = {}
        self._samples: dict[float, Sample] = {}
        #: Of an earlier search, some steady states by their places.
        self.states: dict[float, State] = {}

    @contextmanager
    def _family(self, place: float) -> Iterator[Family]:
        along = self._along
        parts = along.at(place).model, self._name, along.reference, along.from_case, along.solvers
        with closing(Family(*parts)) as family:
            yield family

    @contextmanager
    def problem_at(self, place: float) -> Iterator[SteadyProblem]:
        """At the onset."""
        sample = self.sample(place)
        with self._family(place) as family:
            yield family.at(sample.value)

    def _guess(self, place: float) -> float:
        if not self.onsets:
            return self._along.model.case.parameters[self._name]
        near, *others = sorted(self.onsets, key=lambda known: abs(known - place))
        value = self.onsets[near]
        if others:
            slope = (self.onsets[others[0]] - value) / (others[0] - near)
            limits = sorted((value / _MOST_CHANGE, value * _MOST_CHANGE))
            value = min(max(value + slope * (place - near), limits[0]), limits[1])
        return value

    def sample(self, place: float) -> Sample:
        """The state at the onset. Each search looks at the leading mode, whichever that is."""
        if place not in self._samples:
            known = self.states | {own: sample.found for own, sample in self._samples.items()}
            start = known[min(known, key=lambda own: abs(own - place))] if known else self._start
            value = self._guess(place)
            with self._family(place) as family:
                first = self.subject.sample(
                    family.at(value), value, start, self._report, bool(known)
                )
                self._samples[place] = OnsetSearch(family, first, self.subject, self._report).run()
            self.onsets.setdefault(place, self._samples[place].value)
        return self._samples[place]

    def onset(self, place: float) -> float:
        return self.onsets[place] if place in self.onsets else self.sample(place).value

    def minimum(self, places: list[float]) -> float:
        """Where the onset is least. Each mode may have a dip of its own, and all are followed."""
        values = [self.onsets[place] for place in places]
        candidates = [places[int(np.argmin(values))]]
        for i, value in enumerate(values if places[1:] else ()):
            around = slice(max(i - 1, 0), i + 2)
            # A parabola through three points dips below the middle one by less than they rise.
            if value == min(values[around]) and 2 * value - max(values[around]) <= min(values):
                near = max(_XTOL, 10 * self.subject.rtol**0.5) * (places[-1] - places[0])
                inward = places[i] + math.copysign(near, 0.5 - i)
                if 0 < i < len(places) - 1 or self.onset(inward) < value:
                    candidates.append(self._dip(places[around][0], places[around][-1], near))
        return min(candidates, key=self.onset)

    def _dip(self, low: float, high: float, near: float) -> float:
        comm = self._along.model.comm
        result = minimize_scalar(
            lambda place: self.onset(agreed(comm, float(place))),
            bounds=(low, high),
            method="bounded",
            options={"xatol": near},
        )
        place = agreed(comm, float(result.x))
        if low <= place - near and place + near <= high:
            below, middle, above = (self.onset(place + side * near) for side in (-1, 0, 1))
            if abs(below - above) < 4 * (bend := below - 2 * middle + above):
                return place + near * (below - above) / (2 * bend)
        return place
