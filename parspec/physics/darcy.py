"""Darcy's law and its data:  inertia ∂t u + (alpha + forchheimer |u|) u + ∇p = force,  ∇·u = q."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.schema import Case, Face
from parspec.case.terms import pumped
from parspec.formulas.expression import Formula
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term, combine, is_zero
from parspec.physics import inflow, well_posedness
from parspec.physics.coefficient import Coefficient, sample_tensor
from parspec.physics.dirichlet import Dirichlet
from parspec.physics.drag import FlowTerms
from parspec.physics.scales import ROUNDING
from parspec.physics.velocity import Velocity


class Darcy:
    def __init__(self, case: Case, grid: Grid, shapes: Sequence[Formula]) -> None:
        """`shapes` are the Gaussians of the wells."""
        flow, names = case.flow, case.scalar_names
        self._grid, self.inertia = grid, flow.inertia
        conditions = flow.boundary.items()
        self.pressure = Dirichlet(grid, "p", {f: c for f, c in conditions if c.kind == "p"})
        self.u_normal = {
            face: Coefficient(grid, given.datum, f"boundary.{face.name}.u_normal", face=face)
            for face, given in conditions
            if given.kind != "p" and not given.datum.is_zero
        }
        self._source = Coefficient(grid, flow.source, "flow.source")
        self._pumped = Coefficient(grid, pumped(case, shapes), "the rate of each well")
        self._supplies = [
            c
            for c in (*self.u_normal.values(), self._source, self._pumped)
            if not c.formula.is_zero
        ]
        self.is_closed = not self._supplies and not self.pressure.fixed.anywhere
        self.alpha = sample_tensor(grid, flow.alpha, "flow.alpha", names)
        self.forchheimer = Coefficient(grid, flow.forchheimer, "flow.forchheimer", names)
        self.is_linear = flow.forchheimer.is_zero
        self.drags = list(dict.fromkeys([*self.alpha.values(), self.forchheimer]))
        self.drag_changes = any(coefficient.changes for coefficient in self.drags)
        self.force = [Coefficient(grid, force, "flow.force", names) for force in flow.force]
        self.coefficients = [*self.drags, *self.force, *self._supplies]
        self._supplied: tuple[float, tuple[dict[Face, Value], Value]] | None = None

    def terms(self, time: float, scalars: Array, checked: bool = True) -> FlowTerms:
        values = {c: c(time, scalars) for c in self.drags}
        if self.drag_changes and checked:
            well_posedness.enforce(self._grid, time, self.requirements(values, self.inertia))
        alpha = {place: values[c] for place, c in self.alpha.items()}
        force = [coefficient(time, scalars) for coefficient in self.force]
        return FlowTerms(alpha, force, *self.supplies(time), values[self.forchheimer])

    def requirements(
        self, values: well_posedness.Values, inertia: float
    ) -> Iterator[well_posedness.Requirement]:
        for holds, value, complaint, face in well_posedness.definite(
            self.alpha, values, inertia > 0
        ):
            yield holds, value, complaint + " without inertia" * (not inertia), face
        if not self.is_linear:
            yield from well_posedness.positive(self.forchheimer, values, may_vanish=True)

    def supplies(self, time: float) -> tuple[dict[Face, Value], Value]:
        """u·n where it is prescribed, and q."""
        last = self._supplied
        if not last or (last[0] != time and any(c.changes for c in self._supplies)):
            if self._supplies and not self.pressure.fixed.anywhere:
                found = inflow.balanced(
                    self._grid, self.u_normal, self._source, self._pumped(time), time
                )
            else:
                speeds = {face: datum(time) for face, datum in self.u_normal.items()}
                found = speeds, self._source(time) + self._pumped(time)
            last = self._supplied = time, found
        return last[1]

    def motion(self, time: float, velocity: Array, base: Velocity | None = None) -> Velocity:
        """With a `base`, the velocity is a change of that, and so has no supplies of its own."""
        return Velocity(
            self._grid, velocity, partial(self._outflows, time, velocity, not base), base
        )

    def _outflows(self, time: float, velocity: Array, is_supplied: bool) -> dict[Face, Value]:
        """u·n as the weak form has it, which balances the fluid exactly."""
        grid, masks = self._grid, self.pressure.masks
        speeds, source = self.supplies(time) if is_supplied else ({}, 0.0)
        if not masks:
            return speeds
        terms = FlowTerms({}, [], speeds, source)
        rest = self.continuity(terms, range(grid.dimension), velocity, np.empty(grid.shape))
        # A node on two faces has one residual. Each takes its component, and shares the rest.
        own = {f: mask * f.normal * grid.on(f, velocity[f.axis]) for f, mask in masks.items()}
        for face, speed in own.items():
            grid.add_flux(face, -speed, rest)
        grid.gather_scatter.average(rest).ravel()[self.pressure.fixed.nodes] /= (
            self.pressure.sharing
        )
        found = {f: own[f] + masks[f] * grid.on(f, rest) * grid.thickness(f) for f in masks}
        return speeds | {f: self.pressure.within_patch(f, speed) for f, speed in found.items()}

    def driven_speed(
        self, terms: FlowTerms, rate: float, pressure: Array, tolerance: float
    ) -> float:
        """The flow that the variation of the force could drive, through the mean resistance.

        A very permeable bed lets no more through than the rest does. But there the rounding errors
        of the force and the pressure count most, and the part `tolerance` of the result is above
        them. So a uniform force, which the pressure bears, counts only by those.
        """
        grid, shift = self._grid, self.inertia * rate
        variation, rounding = self._force_sizes(terms, pressure, tolerance, grid.shortest_side)
        distinct = {id(alpha): alpha for alpha in terms.diagonal}.values()
        typical = shift + min(map(grid.mean, distinct))
        least = shift + min(a if isinstance(a, float) else -grid.largest(-a) for a in distinct)
        return max(variation / typical, rounding / least) if least > 0 else math.inf

    def force_scale(
        self, terms: FlowTerms, pressure: Array, tolerance: float, length: float
    ) -> float:
        return max(self._force_sizes(terms, pressure, tolerance, length))

    def _force_sizes(
        self, terms: FlowTerms, pressure: Array, tolerance: float, length: float
    ) -> tuple[float, float]:
        lows, highs = (ends.tolist() for ends in self._grid.extremes([*terms.force, pressure]))
        sizes = [max(high, -low) for low, high in zip(lows, highs, strict=True)]
        variation = max(high - low for low, high in zip(lows[:-1], highs, strict=False))
        return variation, ROUNDING / tolerance * max(*sizes[:-1], sizes[-1] / length)

    def continuity(
        self, terms: FlowTerms, axes: Sequence[int], velocity: Array, load: Array
    ) -> Array:
        """The weak form of q − ∇·v, for a v that has only these components."""
        grid = self._grid
        with grid.scratch(grid.dimension) as work:
            parts: list[Term] = [(grid.adjoint(a, velocity[a], work[a]),) for a in axes]
            combine(load, parts if is_zero(terms.source) else [*parts, (terms.source,)])
        for face, speed in terms.u_normal.items():
            grid.add_flux(face, -speed, load)
        return load
