"""The exact inverse of an operator whose coefficients are constant, or vary along one axis alone.

With the one-dimensional eigenvectors V_a and eigenvalues μ_a of each axis, fast diagonalisation is

    (mass + Σ_a λ_a K_a)⁻¹ = (V_z ⊗ V_y ⊗ V_x) (mass + Σ_a λ_a μ_a)⁻¹ (V_z ⊗ V_y ⊗ V_x)ᵀ W

Coupled fields must share their eigenvectors, and then have a small system for each mode. A lone
field is not diagonalised along its layers, or along the axis with the most elements: that axis is
solved by static condensation.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.domain import Face
from parspec.grid.axis import Ends, Modes
from parspec.grid.fusion import flush
from parspec.grid.grid import Grid
from parspec.grid.legendre import LegendreAxis
from parspec.grid.lines import LineMap
from parspec.grid.modes import weighted_modes
from parspec.grid.pointwise import Term, aligned
from parspec.linear.blocks import eliminated, substitute
from parspec.linear.condensation import Condensed, Line, can_condense
from parspec.linear.operator import Change, Operator, Row
from parspec.parallel.collective import on_root
from parspec.parallel.timers import TIMERS

#: A sum of products for each field.
Sums = list[list[Term]]


def share_modes(row: Row, other: Row) -> bool:
    """Whether two fields have the same kind of condition on every face."""
    walls = [(one.fixed.faces, one.fixed.partial_faces) for one in (row, other)]
    return walls[0] == walls[1] and not any(one.transfer or one.leaks for one in (row, other))


class Plan(NamedTuple):
    """How a separable operator is inverted."""

    #: The axis that is condensed, with the coefficients along it. Without one, all have modes.
    axis: int | None = None
    line: Line | None = None
    #: Factors of the diffusion along other axes, which are built into their modes.
    profiles: Mapping[int, Array] = {}


def plan_for(operator: Operator) -> Plan | None:
    """None if the operator is not separable."""
    grid, rows = operator.grid, operator.rows
    if operator.advection or any(not row.fixed.is_separable or row.off_diagonal for row in rows):
        return None
    for i, row in enumerate(rows):
        if not all(i == j or share_modes(row, rows[j]) for j in operator.columns(i)):
            return None
        if not all(isinstance(h, float) and h >= 0 for h in row.transfer.values()):
            return None
    if grid.holes and not (
        operator.count == 1 and operator.is_uniform and min(rows[0].diffusion[0]) > 0
    ):
        return None

    if operator.count > 1:
        return Plan() if operator.is_uniform else None
    row, varying = rows[0], grid.axes_of(rows[0].values())
    a = varying[0] if varying else grid.domain.condensed_axis
    if len(varying) > 1 or a is None:
        return None if varying else Plan()
    axis = grid.axes[a]
    # A transfer across another axis would need other modes in each layer.
    if not isinstance(axis, LegendreAxis) or (varying and any(f.axis != a for f in row.transfer)):
        return None
    line = line_of(grid, row, a)
    if line.diffusion.all() and can_condense(axis, line.across):
        return Plan(a, line)
    return None if varying else Plan()


def line_of(grid: Grid, row: Row, a: int) -> Line:
    """The coefficients of a lone field, in the mean over the other axes."""
    distinct = {id(value): value for value in row.diffusion[0]}
    profiles = {key: grid.whole_profile(a, value) for key, value in distinct.items()}
    along = [profiles[id(value)] for value in row.diffusion[0]]
    return Line(along.pop(a), mass_of(grid, row, a), along)


def mass_of(grid: Grid, row: Row, a: int) -> Value:
    mass = row.mass + row.reaction.get(0, 0.0)
    return mass if isinstance(mass, float) else grid.whole_profile(a, mass)


def ends_of(grid: Grid, row: Row, diffusion: float, axis: int) -> Ends:
    def end(face: Face) -> float:
        transfer = row.transfer.get(face, 0) * grid.axes[axis].density(grid.domain.plane(face))
        return math.inf if face in row.fixed.faces else float(diffusion and transfer / diffusion)

    return end(Face(axis, 0)), end(Face(axis, 1))


def _modes_of(grid: Grid, a: int, ends: Ends, profiles: Mapping[int, Array]) -> Modes:
    if a in profiles:
        return weighted_modes(grid.axes[a], ends, profiles[a], partial(on_root, grid.comm))
    return grid.axes[a].modes(ends) if a else grid.axes[a].modes_of_lines(ends)


def _forward(modes: Modes, of_adjoint: bool) -> LineMap:
    return (of_adjoint and modes.forward_of_adjoint) or modes.forward


def _forward_maps(
    modes: list[Modes], along: int | None
) -> tuple[list[tuple[int, LineMap]], LineMap]:
    """Those within the planes, and that along the split axis."""
    *across, (_, last) = [(a, _forward(own, a == along)) for a, own in enumerate(modes)]
    return across, last


def _fingerprint(profiles: Mapping[int, Array]) -> object:
    return {a: profile.tobytes() for a, profile in profiles.items()}


class SeparableInverse:
    """The fixed nodes of its input are not read, and those of its output become zero."""

    def __init__(self, grid: Grid, count: int) -> None:
        self._grid, self._count = grid, count
        self._inverse: _Diagonalised | _Layered | None = None

    def update(self, operator: Operator, plan: Plan, change: Change) -> None:
        if plan.axis is None and not isinstance(self._inverse, _Diagonalised):
            self._inverse = _Diagonalised(self._grid, self._count)
        elif plan.axis is not None and getattr(self._inverse, "axis", None) != plan.axis:
            self._inverse = _Layered(self._grid, plan.axis)
        assert self._inverse
        self._inverse.update(operator, plan, change)
        self.apply, self.name = self._inverse.apply, self._inverse.name


class _Layered:
    name = "static condensation"

    def __init__(self, grid: Grid, axis: int) -> None:
        self._grid, self.axis = grid, axis
        self._others = [a for a in range(grid.dimension) if a != axis]
        self._built_for: object = None

    def update(self, operator: Operator, plan: Plan, change: Change) -> None:
        grid, row, line = self._grid, operator.rows[0], plan.line
        assert line
        ends = [ends_of(grid, row, c[0], a) for a, c in zip(self._others, line.across, strict=True)]
        key = ends, _fingerprint(plan.profiles)
        if is_new := key != self._built_for:
            self._built_for = key
            pairs = zip(self._others, ends, strict=True)
            modes = {a: _modes_of(grid, a, own, plan.profiles) for a, own in pairs}
            self._forward = {
                along: [(a, _forward(own, a == along)) for a, own in modes.items()]
                for along in (None, *range(grid.dimension))
            }
            self._backward = [(a, own.backward) for a, own in reversed(modes.items())]
            self._condensed = Condensed(grid, self.axis, [m.eigenvalues for m in modes.values()])
        if is_new or change is Change.COEFFICIENTS:
            self._condensed.set_diffusion(line)
        self._condensed.update(line, ends_of(grid, row, 1.0, self.axis))

    def apply(self, loads: Sums, out: Array, adjoint_along: int | None) -> None:
        grid = self._grid
        with grid.fused, grid.scratch(2) as (modal, solved):
            grid.apply_in_turn(self._forward[adjoint_along], loads[0], modal)
            self._condensed.solve(modal, solved, adjoint_along == self.axis)
            grid.apply_in_turn(self._backward, [(solved,)], out[0])


class _Diagonalised:
    """It keeps what a new operator has in common with the last, which is often all but the mass."""

    name = "fast diagonalisation"

    def __init__(self, grid: Grid, count: int) -> None:
        self._grid = grid
        self._spectra = list(aligned((count, *grid.transposer.pencil_shape)))
        self._spatial: object = None
        self._local: object = None

    def update(self, operator: Operator, plan: Plan, change: Change) -> None:
        grid, rows = self._grid, operator.rows
        spatial = (
            [(r.diffusion, r.transfer, r.fixed.faces) for r in rows],
            _fingerprint(plan.profiles),
        )
        if spatial != self._spatial:
            self._spatial, self._local = spatial, None
            self._modes = [
                [
                    _modes_of(grid, a, ends_of(grid, row, float(c), a), plan.profiles)
                    for a, c in enumerate(row.diffusion[i])
                ]
                for i, row in enumerate(rows)
            ]
            self._forward = {
                along: [_forward_maps(own, along) for own in self._modes]
                for along in (None, *range(grid.dimension))
            }
            self._backward = [
                (last.backward, [(a, m.backward) for a, m in enumerate(across)][::-1])
                for *across, last in self._modes
            ]
            self._stiffness = {
                (i, j): self._eigenvalues(self._modes[i], along)
                for i, row in enumerate(rows)
                for j, along in row.diffusion.items()
            }
        if (local := [(row.mass, row.reaction) for row in rows]) != self._local:
            self._local, entries = local, dict(self._stiffness)
            for i, row in enumerate(rows):
                for j, value in (row.reaction | {i: row.mass + row.reaction.get(i, 0)}).items():
                    entries[i, j] = entries.get((i, j), 0.0) + value
            self._factors = eliminated(entries, len(rows))

    def _eigenvalues(self, modes: list[Modes], diffusion: Sequence[Value]) -> Array:
        """Σ_a λ_a μ_a on this rank's pencil of the modes."""
        parts = [c * one.eigenvalues for c, one in zip(diffusion, modes, strict=True)]
        across = reduce(np.add.outer, parts[-2::-1]).ravel()[self._grid.transposer.columns]
        return np.add.outer(parts[-1], across)[None]

    def apply(self, loads: Sums, out: Array, adjoint_along: int | None) -> None:
        """With `adjoint_along`, a walled axis, it inverts that adjoint derivative of the loads."""
        grid, transposer, spectra = self._grid, self._grid.transposer, self._spectra
        with grid.scratch() as (modal,):
            for i, (across, last) in enumerate(self._forward[adjoint_along]):
                grid.apply_in_turn(across, loads[i], modal)
                last(transposer.to_pencil(modal), spectra[i])
            flush()
            substitute(self._factors, spectra)
            for i, (last, across) in enumerate(self._backward):
                last(spectra[i], pencil := transposer.pencil_for(modal))
                transposer.to_slab(pencil, modal)
                grid.apply_in_turn(across, [(modal,)], out[i])
                TIMERS.flops += 2 * last.flops * pencil.size
