"""An onset against a second parameter, and the least of them."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np
from scipy.optimize import minimize_scalar

from parspec.arrays import Array
from parspec.continuation.family import Family
from parspec.continuation.onset import OnsetSearch, Sample
from parspec.linear_stability.spectrum import spectrum_of
from parspec.parallel.collective import agreed
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import Evaluation
from parspec.steady_state.search import Report, find_steady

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

    def __init__(self, along: Family, name: str, count: int, report: Report) -> None:
        self._along, self._name, self._count, self._report = along, name, count, report
        self.found: dict[float, Sample] = {}

    @contextmanager
    def _family(self, place: float) -> Iterator[Family]:
        along = self._along
        with closing(
            Family(along.at(place).model, self._name, along.reference, along.from_case)
        ) as family:
            yield family

    @contextmanager
    def state_at(self, place: float) -> Iterator[Evaluation]:
        with self._family(place) as family:
            yield family.at(self.found[place].value).at(self.found[place].scalars)

    def _guess(self, place: float) -> tuple[float, Array]:
        if not self.found:
            return self._along.model.case.parameters[self._name], self._along.reference
        near, *others = sorted(self.found, key=lambda known: abs(known - place))
        value = self.found[near].value
        if others:
            slope = (self.found[others[0]].value - value) / (others[0] - near)
            limits = sorted((value / _MOST_CHANGE, value * _MOST_CHANGE))
            value = min(max(value + slope * (place - near), limits[0]), limits[1])
        return value, self.found[near].scalars

    def onset(self, place: float) -> float:
        """Each looks at the leading mode, whichever that is."""
        if place not in self.found:
            value, scalars = self._guess(place)
            with self._family(place) as family:
                point = find_steady(family.at(value), scalars, self._report, bool(self.found))
                spectrum = spectrum_of(Linearisation(point), self._count)
                first = Sample(value, point.state.scalars, spectrum, point.is_motionless())
                self.found[place] = OnsetSearch(family, first, self._count, self._report).run()
        return self.found[place].value

    def minimum(self, places: list[float]) -> float:
        """Where the onset is least. Each mode may have a dip of its own, and all are followed."""
        values = [self.found[place].value for place in places]
        candidates = [places[int(np.argmin(values))]]
        for i, value in enumerate(values if places[1:] else ()):
            around = slice(max(i - 1, 0), i + 2)
            # A parabola through three points dips below the middle one by less than they rise.
            if value == min(values[around]) and 2 * value - max(values[around]) <= min(values):
                near = _XTOL * (places[-1] - places[0])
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
