"""`domain.map`: the formulas that take the box to the real domain, and what follows from them.

G = ∂x/∂ξ is its Jacobian matrix. All here are formulas of the box's coordinates, for whatever looks
at a case between the nodes. `grid/mapped.py` has the same on a grid.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from parspec.arrays import AXES, BOX_AXES, Array, Box
from parspec.formulas.derivative import Opaque, derivative
from parspec.formulas.expression import (
    ONE,
    Formula,
    call,
    minus,
    number,
    over,
    plus,
    substituted,
    times,
)

#: Takes the coordinates of points in the box, indexed [axis, ...], to their real ones.
Forward = Callable[[Array], Array]
#: The step of a difference, as a part of the axis, at which its two errors are alike.
_STEP = 1e-6
#: By dimension: the cells along each axis from whose centres the search for a point starts.
_STARTS = {2: 64, 3: 20}
#: Newton's method takes at most so many steps, each of at most this part of an axis.
_MOST_STEPS, _LONGEST_STEP = 40, 0.1
#: A point this part of an axis beyond a wall lies on it, as one that is typed to six digits does.
_ON_THE_WALL = 1e-5


def cofactors(matrix: Sequence[Sequence[Formula]]) -> list[list[Formula]]:
    """For G[c][a], the matrix det G · G⁻¹, indexed [a][c]."""
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return [[d, times(number(-1), b)], [times(number(-1), c), a]]
    return [
        [
            minus(
                times(matrix[c - 2][a - 2], matrix[c - 1][a - 1]),
                times(matrix[c - 2][a - 1], matrix[c - 1][a - 2]),
            )
            for c in range(3)
        ]
        for a in range(3)
    ]


def length_of(vector: Sequence[Formula]) -> Formula:
    squares = plus(*(times(part, part) for part in vector))
    return call("sqrt", np.sqrt, squares) if squares.variables else number(squares.value**0.5)


def place_text(coordinates: Sequence[float], names: Sequence[str] = BOX_AXES) -> str:
    return ", ".join(f"{n} = {at:.6g}" for n, at in zip(names, coordinates, strict=False))


class Map:
    def __init__(self, components: Sequence[Formula], box: Box, periodic: Sequence[bool]) -> None:
        self.components, self.box, self.periodic = tuple(components), box, periodic
        self._axes = range(len(box))

    def __call__(self, points: Array | Sequence[Array]) -> Array:
        return self.values(self.components, points)

    def values(self, formulas: Sequence[Formula], points: Array | Sequence[Array]) -> Array:
        variables = dict(zip(AXES, points, strict=False))
        zeros = np.zeros(np.broadcast_shapes(*map(np.shape, points)))
        return np.array([zeros + formula(variables) for formula in formulas])

    def of(self, formula: Formula) -> Formula:
        """A formula of the real coordinates, as one of the box's."""
        real = dict(zip(AXES, self.components, strict=False))
        return substituted(formula, lambda name: real.get(name) or Formula(name))

    def named(self, formula: Formula) -> Formula:
        """To be printed: with x for the map's own formulas, and xi for the box's coordinates."""
        for own, name in zip(self.components, AXES, strict=False):
            if formula is own:
                return Formula(name)
        return self.spelt_out(formula)

    def spelt_out(self, formula: Formula) -> Formula:
        if formula.function:
            return replace(formula, arguments=tuple(map(self.named, formula.arguments)))
        return (
            Formula(BOX_AXES[AXES.index(formula.name)]) if formula.name in tuple(AXES) else formula
        )

    def lattice(self, count: int) -> Array:
        """So many points along each axis from wall to wall, indexed [axis, x, y, z]."""
        lines = (np.linspace(*ends, count) for ends in self.box)
        return np.array(np.meshgrid(*lines, indexing="ij"))

    @cached_property
    def slopes(self) -> list[list[Formula]]:
        """G, indexed [c][a]."""
        return [[self._slope(own, a) for a in self._axes] for own in self.components]

    def _slope(self, component: Formula, a: int) -> Formula:
        try:
            return derivative(component, AXES[a])
        except Opaque:
            variables = (Formula(AXES[b]) for b in self._axes)
            return call("the map's slope", partial(self._difference, component, a), *variables)

    def _difference(self, component: Formula, a: int, *point: Array) -> Array:
        (low, high), variables = self.box[a], dict(zip(AXES, point, strict=False))
        ends = [np.clip(point[a] + side * _STEP * (high - low), low, high) for side in (-1, 1)]
        before, after = (component(variables | {AXES[a]: end}) for end in ends)
        return (after - before) / (ends[1] - ends[0])

    @cached_property
    def _cofactors(self) -> list[list[Formula]]:
        return cofactors(self.slopes)

    @cached_property
    def determinant(self) -> Formula:
        return plus(*(times(self._cofactors[0][c], self.slopes[c][0]) for c in self._axes))

    @cached_property
    def orientation(self) -> float:
        """−1 if it mirrors the box, and else 1."""
        signs = np.sign(self.values([self.determinant], self.lattice(6)))
        return -1.0 if np.nansum(signs) < 0 else 1.0

    def gradient(self, a: int) -> list[Formula]:
        """∇ξ_a, which is row a of G⁻¹."""
        return [over(part, self.determinant) for part in self._cofactors[a]]

    def density(self, a: int | None = None) -> Formula:
        """The real volume over the box's, or the same for the area of a face across axis a."""
        if a is None:
            return times(number(self.orientation), self.determinant)
        return length_of(self._cofactors[a])

    def direction(self, a: int) -> list[Formula]:
        """The unit normal of the faces across axis a, towards rising ξ_a."""
        size = times(number(self.orientation), self.density(a))
        return [over(part, size) for part in self._cofactors[a]]

    def shifts(self) -> tuple[tuple[float, ...], ...]:
        """For each axis, the translation that one period makes. It is 0 for a closed ring."""
        real = self(self.lattice(5))
        size = np.ptp(real.reshape(len(real), -1), axis=1).max()
        found = []
        for a in self._axes:
            shift = (real.take(-1, 1 + a) - real.take(0, 1 + a)).reshape(len(real), -1)[:, 0]
            is_real = self.periodic[a] & (abs(shift) > 1e-13 * size)
            found.append(tuple(np.where(is_real, shift, 0.0).tolist()))
        return tuple(found)

    def smooth_parts(self) -> Iterator[Formula]:
        """What the grid must resolve: the slopes, or where they are unknown the periodic part."""
        for c, component in enumerate(self.components):
            try:
                yield from [derivative(component, AXES[a]) for a in self._axes]
            except Opaque:
                rises = zip(self.shifts(), self.box, AXES, strict=False)
                ramps = (times(number(s[c] / np.ptp(ends)), Formula(n)) for s, ends, n in rises)
                yield minus(component, plus(*ramps))

    @cached_property
    def inverse(self) -> "Inverse":
        return Inverse(self, self.box, self.periodic)


def revolved(radius: Formula, is_axisymmetric: bool) -> Formula:
    """The length of the ring that a point stands for."""
    return times(number(2 * math.pi), radius) if is_axisymmetric else ONE


class Inverse:
    """Finds the box's coordinates of real points, by Newton's method from the nearest sample."""

    def __init__(self, forward: Forward, box: Box, periodic: Sequence[bool]) -> None:
        from scipy.spatial import KDTree  # slow to import

        self._low, high = np.transpose(box)[:, :, None]
        self._lengths, self._wraps = high - self._low, np.array(periodic)[:, None]
        self._forward = lambda parts: forward(self._low + self._lengths * parts)
        count = _STARTS[len(box)]
        centres = np.meshgrid(*[(np.arange(count) + 0.5) / count] * len(box))
        self._starts = np.reshape(centres, (len(box), -1))
        self._tree = KDTree(self._forward(self._starts).T)

    def __call__(self, points: Any) -> tuple[Array, Array]:
        """For points indexed [axis, point]: their places, and whether they lie in the domain. One
        that does not has a place on the wall.
        """
        points = np.asarray(points, float)
        parts = self._starts[:, self._tree.query(points.T)[1]]
        for _ in range(_MOST_STEPS):
            step = self._newton_step(parts, points)
            moved = parts + step / np.maximum(abs(step).max(axis=0) / _LONGEST_STEP, 1)
            before, parts = parts, np.where(self._wraps, moved, moved.clip(0, 1))
            if not abs(parts - before).max(initial=0) > 1e-12:
                break
        parts = np.where(self._wraps, parts % 1, parts)
        return self._low + self._lengths * parts, abs(step).max(axis=0) <= _ON_THE_WALL

    def _newton_step(self, parts: Array, points: Array) -> Array:
        here, steps = self._forward(parts), np.where(parts < 0.5, _STEP, -_STEP)
        units = np.eye(len(parts))[:, :, None]
        columns = [
            (self._forward(parts + e * steps) - here) / h for e, h in zip(units, steps, strict=True)
        ]
        return (np.linalg.pinv(np.transpose(columns)) @ (points - here).T[:, :, None])[:, :, 0].T
