"""Follows a branch of steady states, and locates its folds and onsets."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from parspec.continuation.arclength import Arclength, Vector
from parspec.continuation.crossings import CROSSES, OVERSHOOT, secant_reach
from parspec.errors import SolverError
from parspec.linear_stability.modes import whole_modes
from parspec.linear_stability.spectrum import Mode, Spectrum
from parspec.linear_stability.waves import one_way
from parspec.steady_state.linearisation import Linearisation

#: Steps along the branch, as parts of the range.
FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.02, 0.08, 1e-6
#: A step that took fewer Newton iterations than this is followed by one so much longer.
_EASY, _LENGTHENING = 5, 1.5
_STRAIGHT = 0.95  # the cosine of the largest turn in one step
#: As parts of a step: how exactly a special point is located, and how near two must be to be one.
_LOCATED, _SAME_POINT = 1e-7, 1e-3
#: A step towards a crossing is no shorter than this.
_SHORTEST_LOOK = 0.005


@dataclass(frozen=True)
class Point:
    place: Vector
    tangent: Vector
    #: "regular", "fold", "onset" (a real eigenvalue crosses zero) or "hopf" (a pair does).
    kind: str = "regular"
    #: If stability was asked for.
    spectrum: Spectrum | None = None
    #: Which of its decisive modes is the neutral one, at an onset.
    crossing: int = 0

    @property
    def modes(self) -> list[Mode]:
        return self.spectrum.decisive if self.spectrum else []

    @property
    def margin(self) -> float:
        return self.spectrum.margin if self.spectrum else 0.0

    def oscillates(self, index: int) -> bool:
        return bool(self.spectrum and self.spectrum.frequency(self.modes[index].eigenvalue))

    @property
    def unstable(self) -> tuple[int, int]:
        """The numbers of real and of complex eigenvalues that grow."""
        growing = [k for k, mode in enumerate(self.modes) if mode.eigenvalue.real > self.margin]
        kinds = list(map(self.oscillates, growing))
        return kinds.count(False), kinds.count(True)


class Path(Protocol):
    """The equations of a branch. `Arclength` describes each method."""

    def value(self, position: float) -> float: ...
    def is_regular(self, position: float) -> bool: ...
    def dot(self, a: Vector, b: Vector) -> float: ...
    def unit(self, vector: Vector) -> Vector: ...
    def renewed(self, place: Vector, tangent: Vector) -> tuple[Vector, Vector]: ...
    def correct(self, guess: Vector, tangent: Vector) -> tuple[Vector, int]: ...
    def settle(self, guess: Vector) -> tuple[Vector, int]: ...
    def direction(self, place: Vector, previous: Vector) -> Vector: ...
    def spectrum(self, place: Vector) -> Spectrum: ...
    def ending(self, last: Vector, new: Vector) -> str: ...


class Ended(Exception):
    """The branch goes no further within the range. The argument says why."""


def first_point(arclength: Arclength, place: Vector) -> Point:
    """Heading into the range."""
    arclength.rescale(place)
    slope = arclength.direction(place, Vector(0 * place.fields, 1.0))
    arclength.rescale(place, slope)
    return Point(place, arclength.unit(slope))


def leaving(arclength: Arclength, onset: Point) -> Point:
    """The same point, heading along the neutral mode, as the other branch does. At a Hopf point,
    that is a branch of travelling waves.
    """
    linear, mode = Linearisation(arclength.at(onset.place)), onset.modes[onset.crossing]
    shape = (
        one_way(linear, mode) if onset.kind == "hopf" else next(whole_modes(linear, [mode])).real
    )
    if shape is None:
        raise SolverError("the mode at this Hopf point does not travel, so leave out --travelling")
    heading = Vector(np.ascontiguousarray(shape), 0.0)
    heading = heading.plus(-arclength.dot(heading, onset.tangent), onset.tangent)
    return replace(onset, tangent=arclength.unit(heading))


class Branch:
    def __init__(
        self, arclength: Path, stability: bool, step_size: float, located: float = _LOCATED
    ) -> None:
        """Special points are `located` to that part of a step."""
        self._located = located
        self._arclength, self._stability, self.step_size = arclength, stability, step_size

    def with_modes(self, point: Point) -> Point:
        if not self._stability:
            return point
        return replace(point, spectrum=self._arclength.spectrum(point.place))

    def advance(self, last: Point) -> list[Point]:
        """The next point, after the folds and onsets on the way to it."""
        place, tangent = self._arclength.renewed(last.place, last.tangent)
        last = replace(last, place=place, tangent=tangent)
        new = self.with_modes(self._step(last))
        if last.kind != "regular":  # a branch has just been left, and there is nothing to compare
            return [new]
        distance = self._arclength.dot(last.tangent, new.place.plus(-1, last.place))
        self.step_size = min(
            self.step_size, max(_to_crossing(last, new) * distance, _SHORTEST_LOOK)
        )
        between, examined = {0.0: last, distance: new}, {0.0: last, distance: new}

        def on_branch(s: float) -> Point:
            """From the nearest known point, whose correction is then the shortest."""
            if s not in between:
                near = min(between, key=lambda known: abs(known - s))
                start = between[near]
                way = (s - near) / self._arclength.dot(start.tangent, last.tangent)
                place, _ = self._arclength.correct(
                    start.place.plus(way, start.tangent), last.tangent
                )
                between[s] = self._with_tangent(Point(place, last.tangent))
            return between[s]

        def at(s: float) -> Point:
            if s not in examined:
                examined[s] = self.with_modes(on_branch(s))
            return examined[s]

        found: dict[float, Point] = {}
        if last.tangent.position * new.tangent.position < 0:
            fold = brentq(
                lambda s: on_branch(s).tangent.position, 0, distance, xtol=self._located * distance
            )
            found[fold] = replace(at(fold), kind="fold")
        real, oscillating = (b - a for a, b in zip(last.unstable, new.unstable, strict=True))
        is_explained = bool(found) and abs(real) == 1 and not oscillating  # a fold has that one
        for s, index in (
            () if is_explained else _crossings(at, 0.0, distance, self._located, halvings=10)
        ):
            # A fold and a double eigenvalue are each met twice.
            if all(abs(s - other) > _SAME_POINT * distance for other in found):
                kind = "hopf" if at(s).oscillates(index) else "onset"
                found[s] = replace(at(s), kind=kind, crossing=index)
        return [*(found[s] for s in sorted(found)), new]

    def _with_tangent(self, point: Point) -> Point:
        direction = self._arclength.direction(point.place, point.tangent)
        return replace(point, tangent=self._arclength.unit(direction))

    def _step(self, last: Point) -> Point:
        arclength = self._arclength
        while self.step_size > _SHORTEST_STEP:
            try:
                place, iterations = self._corrected(last)
                new = Point(place, last.tangent)
                if ending := arclength.ending(last.place, place):
                    if self.step_size < _SHORTEST_LOOK:
                        raise Ended(ending)
                    raise SolverError(ending)
                if place.position not in (0, 1) or arclength.is_regular(place.position):
                    new = self._with_tangent(new)
            except SolverError as error:
                reason = str(error)
            else:
                if arclength.dot(new.tangent, last.tangent) > _STRAIGHT or last.kind != "regular":
                    self.step_size = min(
                        self.step_size * (_LENGTHENING if iterations < _EASY else 1), _LONGEST_STEP
                    )
                    return new
                reason = "it turns too sharply"
            self.step_size /= 2
        value = arclength.value(last.place.position)
        raise SolverError(f"the branch cannot be followed beyond {value:.8g}: {reason}")

    def _corrected(self, last: Point) -> tuple[Vector, int]:
        """A step along the branch, or the end of the range if that comes first."""
        place, iterations = last.place.plus(self.step_size, last.tangent), 0
        if 0 < place.position < 1:
            place, iterations = self._arclength.correct(place, last.tangent)
        if 0 < place.position < 1:
            return place, iterations
        end, chord = float(place.position >= 1), place.plus(-1, last.place)
        guess = last.place.plus((end - last.place.position) / chord.position, chord)
        return self._arclength.settle(Vector(guess.fields, end))


def _to_crossing(last: Point, new: Point) -> float:
    """In units of their distance: how much further a secant carries a growth rate across zero.

    A longer step could pass over a stretch on which it crosses and comes back.
    """
    growing = sum(new.unstable)
    if not (last.spectrum and new.spectrum) or growing != sum(last.unstable):
        return math.inf
    return OVERSHOOT * secant_reach(last.spectrum, new.spectrum, (growing - 1, growing))


def _crossings(
    at: Callable[[float], Point], low: float, high: float, located: float, halvings: int
) -> Iterator[tuple[float, int]]:
    """Where between two points an eigenvalue's real part is zero, and which eigenvalue it is."""
    before, after = at(low).unstable, at(high).unstable
    real, oscillating = (b - a for a, b in zip(before, after, strict=True))
    if real and oscillating and real + oscillating and halvings:
        # Crossings of both kinds may hide one another. (With a sum of zero, a pair has split.)
        middle = (low + high) / 2
        yield from _crossings(at, low, middle, located, halvings - 1)
        yield from _crossings(at, middle, high, located, halvings - 1)
        return
    first, last = sorted((sum(before), sum(after)))
    indices = range(first, min(last, len(at(low).modes), len(at(high).modes)))
    for index in indices[
        :: 1 if real or oscillating % 2 else 2
    ]:  # the halves of a pair cross together

        def growth(s: float, k: int = index) -> float:
            modes = at(s).modes
            return modes[min(k, len(modes) - 1)].eigenvalue.real

        ends = growth(low), growth(high)
        if ends[0] * ends[1] > 0:  # one of them is too near zero to count as growth
            root = ends[0] / (ends[0] - ends[1]) if ends[0] != ends[1] else 0.0
            yield low + (high - low) * float(np.clip(root, -_SAME_POINT, 1 + _SAME_POINT)), index
            continue
        root = brentq(growth, low, high, xtol=located * (high - low))
        if abs(growth(root)) <= CROSSES * abs(ends[1] - ends[0]) + at(root).margin:
            yield root, index
