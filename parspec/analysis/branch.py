"""Follows a branch of steady states, and locates its folds and onsets."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import brentq

from parspec.analysis.arclength import Arclength, Vector
from parspec.analysis.stability import Mode, decisive, leading_modes
from parspec.analysis.steady_problem import SteadyProblem
from parspec.errors import SolverError

FIRST_STEP = 0.02
_LONGEST_STEP = 0.08
_SHORTEST_STEP = 1e-6
_STRAIGHT = 0.95  # the cosine of the largest turn in one step


@dataclass(frozen=True)
class Point:
    place: Vector
    tangent: Vector
    #: "regular", "fold", "onset" (a real eigenvalue crosses zero) or "hopf" (a pair does).
    kind: str = "regular"
    #: Those that decide on stability, if it was asked for.
    modes: list[Mode] = field(default_factory=list)
    #: Which of them is the neutral one, at an onset.
    crossing: int = 0

    def oscillates(self, index: int) -> bool:
        return abs(self.modes[index].eigenvalue.imag) > 1e-6 * abs(self.modes[-1].eigenvalue)

    @property
    def unstable(self) -> tuple[int, int]:
        """The numbers of real and of complex eigenvalues that grow."""
        kinds = [
            self.oscillates(k) for k, mode in enumerate(self.modes) if mode.eigenvalue.real > 0
        ]
        return kinds.count(False), kinds.count(True)


def deciding_modes(problem: SteadyProblem) -> list[Mode]:
    """All the unstable modes, and some more."""
    for count in (2, 16, 64):
        modes = decisive(leading_modes(problem, count))
        if len(modes) < count or sum(mode.eigenvalue.real <= 0 for mode in modes) > 3:
            break
    return modes


class Branch:
    def __init__(self, arclength: Arclength, stability: bool, step_size: float) -> None:
        self._arclength, self._stability, self.step_size = arclength, stability, step_size

    def with_modes(self, point: Point) -> Point:
        if not self._stability:
            return point
        return replace(point, modes=deciding_modes(self._arclength.problem_at(point.place)))

    def advance(self, last: Point) -> list[Point]:
        """The next point, after the folds and onsets on the way to it."""
        self._arclength.rescale(last.place.scalars)
        last = replace(last, tangent=self._arclength.unit(last.tangent))
        new = self.with_modes(self._step(last))
        if last.kind == "onset":  # a branch has just been left, and there is nothing to compare
            return [new]
        distance = self._arclength.dot(last.tangent, new.place.plus(-1, last.place))
        between = {0.0: last, distance: new}

        def at(s: float) -> Point:
            if s not in between:
                place, _ = self._arclength.correct(last.place, last.tangent, s)
                between[s] = self.with_modes(self._with_tangent(Point(place, last.tangent)))
            return between[s]

        found: dict[float, Point] = {}
        if last.tangent.position * new.tangent.position < 0:
            fold = brentq(lambda s: at(s).tangent.position, 0, distance, xtol=1e-7 * distance)
            found[fold] = replace(at(fold), kind="fold")
        for s, index in _crossings(at, 0.0, distance, halvings=10):
            # A fold, the two halves of a pair and a double eigenvalue are each met twice.
            if all(abs(s - other) > 1e-3 * distance for other in found):
                kind = "hopf" if at(s).oscillates(index) else "onset"
                found[s] = replace(at(s), kind=kind, crossing=index)
        return [*(found[s] for s in sorted(found)), new]

    def leave(self, onset: Point) -> Point:
        """The same point, heading along the neutral mode, as the other branch does."""
        shape = onset.modes[onset.crossing].vector[: len(onset.place.scalars)].real
        heading = Vector(np.ascontiguousarray(shape), 0.0)
        heading = heading.plus(-self._arclength.dot(heading, onset.tangent), onset.tangent)
        self.step_size = FIRST_STEP
        return replace(onset, tangent=self._arclength.unit(heading))

    def _with_tangent(self, point: Point) -> Point:
        return replace(point, tangent=self._arclength.tangent(point.place, point.tangent))

    def _step(self, last: Point) -> Point:
        arclength = self._arclength
        while self.step_size > _SHORTEST_STEP:
            try:
                place, iterations = self._corrected(last)
                new = self._with_tangent(Point(place, last.tangent))
            except SolverError as error:
                reason = str(error)
            else:
                if arclength.dot(new.tangent, last.tangent) > _STRAIGHT or last.kind == "onset":
                    self.step_size = min(
                        self.step_size * (1.5 if iterations < 5 else 1), _LONGEST_STEP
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
            place, iterations = self._arclength.correct(last.place, last.tangent, self.step_size)
        if 0 < place.position < 1:
            return place, iterations
        end, chord = float(place.position >= 1), place.plus(-1, last.place)
        guess = last.place.plus((end - last.place.position) / chord.position, chord)
        place, iterations = self._arclength.correct(guess, Vector(0 * guess.scalars, 1.0), 0.0)
        return Vector(place.scalars, end), iterations


def _crossings(
    at: Callable[[float], Point], low: float, high: float, halvings: int
) -> Iterator[tuple[float, int]]:
    """Where between two points an eigenvalue's real part is zero, and which eigenvalue it is."""
    before, after = at(low).unstable, at(high).unstable
    real, oscillating = (b - a for a, b in zip(before, after, strict=True))
    if real and oscillating and real + oscillating and halvings:
        # Crossings of both kinds may hide one another. (With a sum of zero, a pair has split.)
        middle = (low + high) / 2
        yield from _crossings(at, low, middle, halvings - 1)
        yield from _crossings(at, middle, high, halvings - 1)
        return
    first, last = sorted((sum(before), sum(after)))
    for index in range(first, min(last, len(at(low).modes), len(at(high).modes))):
        root = brentq(
            lambda s, k: at(s).modes[k].eigenvalue.real, low, high, (index,), 1e-7 * (high - low)
        )
        yield root, index
