"""The linearisation about a steady state, and what its coefficients say of the physics."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parspec.arrays import Array
from parspec.equations.term import Role
from parspec.physics.stiffness import SupplySlopes
from parspec.steady_state.problem import Evaluation
from parspec.system.differential import Slot
from parspec.system.problem import Linearised
from parspec.system.system import System


class Linearisation(Linearised):
    point: Evaluation

    def __init__(self, point: Evaluation, wavenumber: float = 0.0) -> None:
        """With a `wavenumber`, it is for the modes that vary so along a third direction."""
        self.model, self.is_skew = point.model, point.model.case.solver.advection == "skew"
        self.wavenumber, model, at = wavenumber, point.model, point
        # The rounding errors of a fluid at rest would give |u| a slope in their direction.
        if (model.transport.follows_flow or model.darcy.follows) and point.is_motionless():
            fields = point.fields.copy()
            fields[point.unknowns.of(Role.VELOCITY, Role.OUTFLOW)] = 0
            at = Evaluation(point.steady, point.problem, fields.ravel())
        super().__init__(at, System(model, wavenumber=wavenumber) if wavenumber else None)
        self.point = point

    @classmethod
    def for_modes(cls, point: Evaluation) -> "Linearisation":
        """Those that the case asks for."""
        return cls(point, point.model.case.analysis.wavenumber or 0.0)

    @property
    def in_plane(self) -> "Linearisation":
        """Without a wavenumber, which adds only to the damping."""
        return Linearisation(self.point) if self.wavenumber else self

    def vector(self, entries: Sequence[tuple[Slot, Slot]], factor: float = 1.0) -> Array:
        """Some coefficients of the Jacobian within the box, as a stack of fields."""
        terms, found = self.partials.by_place[None], np.zeros((len(entries), *self.grid.shape))
        for out, (row, column) in zip(found, entries, strict=True):
            out += factor * terms.get(row, {}).get(column, 0.0)
        return found

    @cached_property
    def supplies(self) -> SupplySlopes:
        """Of all that is added to the scalars within the box, and through each face."""
        scalars = list(enumerate(self.unknowns.of(Role.SCALAR)))
        found = {
            face: {
                (i, j): -terms[row, 0][column, 0]
                for i, row in scalars
                for j, column in scalars
                if (column, 0) in terms.get((row, 0), ())
            }
            for face, terms in self.partials.by_place.items()
        }
        return SupplySlopes(found[None], {face: own for face, own in found.items() if face})
