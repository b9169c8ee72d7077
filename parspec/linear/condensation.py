"""Static condensation: the exact solve along an axis of elements, for each mode of the others.

`elimination.py` has the formulas.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.axis import Ends
from parspec.grid.grid import Grid
from parspec.grid.layout import ENTRIES, LOADS, size_of
from parspec.grid.legendre import LegendreAxis
from parspec.grid.pointwise import aligned, combine, is_zero
from parspec.linear.elimination import Elements, merge, sweep, sweep_between
from parspec.parallel.collective import on_root
from parspec.parallel.timers import TIMERS


class Line(NamedTuple):
    """The coefficients at the nodes of the axis."""

    diffusion: Array
    mass: Value
    #: The diffusion along each other axis.
    across: Sequence[Array]


def _by_element(profile: Array, axis: LegendreAxis) -> Array:
    return profile.reshape(axis.elements, axis.block)


def _multiples(profile: Array, base: Array) -> Array | None:
    """The factor of each element that takes `base` to `profile`, if there is one."""
    factors = profile[:, 0] / base[:, 0]
    is_multiple = np.allclose(profile, factors[:, None] * base, rtol=1e-14, atol=0)
    return factors if is_multiple else None


def can_condense(axis: LegendreAxis, across: Sequence[Array]) -> bool:
    """Within an element, diffusion along the other axes must have one shape."""
    base, *others = (_by_element(profile, axis) for profile in across)
    return bool(base.all()) and all(_multiples(other, base) is not None for other in others)


def _elements(axis: LegendreAxis, diffusion: Array, mass: Array, base: Array) -> list[Array]:
    weights, inner, ends = _by_element(axis.weights, axis), slice(1, -1), [0, -1]
    derivative = axis.derivatives
    matrix = derivative.swapaxes(1, 2) @ ((weights * diffusion)[:, :, None] * derivative)
    matrix += (weights * mass)[:, :, None] * np.eye(axis.block)
    root = np.sqrt(weights * base)[:, inner]
    eigenvalues, modes = np.linalg.eigh(matrix[:, inner, inner] / root[:, None] / root[:, :, None])
    basis = np.zeros_like(matrix)
    basis[:, ends, [0, 1]] = 1
    basis[:, inner, :2] = -np.linalg.solve(matrix[:, inner, inner], matrix[:, inner][:, :, ends])
    basis[:, inner, 2:] = modes / root[:, :, None]
    forward = basis.swapaxes(1, 2) * weights[:, None]
    stored = forward @ (base[:, :, None] * basis[:, :, :2])
    coupling = -np.einsum("ei,eij,ej->e", basis[:, :, 0], matrix, basis[:, :, 1])
    stiffness = np.column_stack([coupling, (forward[:, :2] @ mass[:, :, None])[:, :, 0]])
    storage = np.column_stack([-stored[:, 0, 1], stored[:, :2].sum(axis=2)])
    modes = np.concatenate([eigenvalues[:, :, None], stored[:, 2:]], axis=2)
    adjoint = derivative.swapaxes(1, 2) * weights[:, None] / weights[:, :, None]
    return [forward, forward @ adjoint, basis, modes, np.stack([stiffness, storage], axis=1)]


class Condensed:
    """The solve along one axis. On the split axis each group works on its own elements, and the
    groups share only their two ends.
    """

    def __init__(self, grid: Grid, a: int, eigenvalues: Sequence[Array]) -> None:
        """`eigenvalues` are those of the modes of the other axes."""
        axis = grid.axes[a]
        assert isinstance(axis, LegendreAxis)
        self._grid, self._axis, self._view = grid, axis, grid.views[a]
        self._is_split = a == grid.split and grid.is_split
        self._own = grid.group.elements if self._is_split else slice(0, axis.elements)
        columns = grid.within_group.columns if self._is_split else slice(None)
        others = [b for b in range(grid.dimension) if b != a]
        shape = [1 if b == grid.dimension - 1 - a else n for b, n in enumerate(grid.shape)]
        self._eigenvalues = [
            np.broadcast_to(grid.spread(b, values), shape).reshape(self._view[0], -1)[:, columns]
            for b, values in zip(others, eigenvalues, strict=True)
        ]
        count, (before, after) = size_of(self._own), self._eigenvalues[0].shape
        self._shape = before, count, axis.block, after
        self._sigma = aligned((count, before, after))
        self._ends = aligned((count, ENTRIES, before, after))
        self._values = aligned((count + 1, before, after))
        self._built_for: object = None
        self._matrices: Array | None = None

    def update(self, line: Line, walls: Ends) -> None:
        """`walls` are transfer coefficients, or infinite for fixed values."""
        axis, own = self._axis, self._own
        # A mass that has the same shape joins σ. Then the elements need not change with the step.
        shift: Value | None = line.mass
        if not (isinstance(shift, float) and (self._is_level or not shift)):
            mass = _by_element(np.broadcast_to(line.mass, axis.size), axis)
            factors = _multiples(mass, self._base)
            shift = None if factors is None else factors[own, None, None]
        # They are built for a largest diffusion of 1, so a uniform factor does not change them.
        unit = float(line.diffusion.max())
        rest = np.zeros_like(self._base) if shift is not None else mass / unit
        if (key := (self._profiles, rest.tobytes())) != self._built_for:
            diffusion = _by_element(line.diffusion / unit, axis)
            parts = on_root(self._grid.comm, lambda: _elements(axis, diffusion, rest, self._base))
            self._built_for, self._elements = key, Elements(*(part[own] for part in parts))
            means = (_by_element(axis.weights, axis)[own, None] @ parts[2][own])[
                :, 0
            ] / axis.measure
            self._averaging = means[:, 2:], np.append(means[:, 0], 0) + np.append(0, means[:, 1])
        self._elements.scale(unit)
        self._matrices = None
        combine(self._sigma, [(self._across,), (0.0 if shift is None else shift,)])
        self._walls, self._is_floating = walls, not any(walls) and is_zero(line.mass)

    def set_diffusion(self, line: Line) -> None:
        """Before `update`, whenever more than the mass has changed."""
        across = [_by_element(profile, self._axis) for profile in line.across]
        self._base = base = across[0] / across[0].max(axis=1, keepdims=True)
        self._is_level = bool(np.all(base == 1))
        self._profiles = ((line.diffusion / line.diffusion.max()).tobytes(), base.tobytes())
        terms = zip(across, self._eigenvalues, strict=True)
        self._across = sum((c[:, 0] / base[:, 0])[self._own, None, None] * mu for c, mu in terms)
        #: The line on which nothing but a wall or a mass can fix the level.
        self._means = np.argwhere(sum(self._eigenvalues) == 0).tolist()

    def solve(self, field: Array, out: Array, of_adjoint: bool) -> None:
        """For the field, which is overwritten, or for its adjoint derivative."""
        grid, ends, values = self._grid, self._ends, self._values
        lines = grid.within_group.to_pencil(field) if self._is_split else field
        parts = lines.reshape(self._shape)
        self._elements.reduce(self._sigma, parts, parts, ends, of_adjoint)
        if self._is_split and grid.interfaces:
            systems = self._gathered(merge(ends))
            sweep(systems, self._walls, edges := np.empty((len(systems) + 1, systems.shape[2])))
            sweep_between(ends, grid.interfaces.scatter(edges)[:, None], values)
        else:
            sweep(ends, self._walls, values)
        if self._is_floating:
            self._remove_mean(parts, values)
        solved = grid.within_group.pencil_for(out) if self._is_split else out
        self._elements.expand(self._sigma, parts, values, solved.reshape(self._shape))
        TIMERS.flops += 4.0 * self._axis.block * parts.size
        if self._is_split:
            grid.within_group.to_slab(solved, out)

    def _gathered(self, merged: Array) -> Array:
        """The matrices are sent only once after each update."""
        if self._matrices is None:
            systems = self._grid.interfaces.gather(merged)
            self._matrices = systems[:, :-LOADS].copy()
            return systems
        return np.concatenate([self._matrices, self._grid.interfaces.gather(merged[-LOADS:])], 1)

    def _remove_mean(self, parts: Array, values: Array) -> None:
        """From the values at the edges, which with σ = 0 shifts the whole line. All ranks join in
        the sum, though few have that line.
        """
        of_modes, of_edges = self._averaging
        lines = [(parts[i, :, 2:, j], values[:, i, j]) for i, j in self._means]
        mean = [sum(float(np.vdot(of_modes, own) + of_edges.dot(edges)) for own, edges in lines)]
        if self._is_split:
            self._grid.reductions.total(mean)
            self._grid.reductions.settle()
        for _, edges in lines:
            edges -= mean[0]
