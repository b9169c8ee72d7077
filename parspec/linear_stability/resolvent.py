"""The operator (J + s M)⁻¹ M of a steady state, on the fields that have a time derivative."""

from dataclasses import replace

import numpy as np

from parspec.arrays import Array
from parspec.equations.term import Role
from parspec.nonlinear.equations import flow_masses
from parspec.parallel.collective import total
from parspec.parallel.progress import PROGRESS
from parspec.steady_state.conserved import Level
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import Evaluation
from parspec.system.jacobian import Jacobian
from parspec.system.problem import MassOperator
from parspec.system.units import Units, units_of
from parspec.system.unknowns import PRESSURES, Unknowns

#: A lone conserved amount decays this much faster than the shift, out of sight.
_BANISHED = 100.0
#: A flow alone has fewer modes than nodes, for its walls and its balance. This errs low.
_NODES_A_MODE = 4


def dynamic_unknowns(linear: Linearisation) -> list[int]:
    """The scalars, and then those of the flow that have a time derivative."""
    each = linear.unknowns.each
    columns = {j for own in linear.mass().values() for j, _ in own}
    return sorted(columns, key=lambda j: (each[j].role is not Role.SCALAR, j))


def unknowns_of_modes(linear: Linearisation) -> Unknowns:
    """Storage holds the level of the pressure of a mode, though not that of the state."""
    if linear.wavenumber:
        return linear.unknowns
    floating = linear.unknowns.floating & linear.model.fluid.floating(False)
    return linear.point.steady.system.anchored(floating)


def closed_regions(point: Evaluation) -> Array:
    """Those that store fluid, and can neither gain any nor lose it."""
    model, floating = point.model, point.unknowns.floating
    if model.fluid.stores and point.problem.rate and not model.fluid.follows_state:
        floating = model.fluid.floating(True)
    return floating & ~model.fluid.floating(False)


def shifted(linear: Linearisation, shift: float) -> tuple[Jacobian, Units, Array]:
    """J + s M with its units, and the unit of each unknown."""
    point, model, steady = linear.point, linear.model, linear.point.steady
    unknowns = unknowns_of_modes(linear)
    lone = (amount for amount in steady.amounts if len(amount.members) == 1)
    levels = [Level(model, unknowns, amount, point.terms, _BANISHED * shift) for amount in lone]
    penalties = [*levels, *steady.coasting * (not model.darcy.inertia)]
    jacobian = linear.jacobian(
        shift, linear.mass(), unknowns, [] if linear.wavenumber else penalties
    )
    jacobian = replace(jacobian, masses={} if linear.wavenumber else flow_masses(linear))
    return jacobian, *units_of_modes(linear, jacobian, shift)


def units_of_modes(linear: Linearisation, jacobian: Jacobian, shift: float) -> tuple[Units, Array]:
    """The flow's are the speed that crosses the box at that rate, and the pressure that
    drives it.
    """
    point, model, grid, unknowns = linear.point, linear.model, linear.grid, jacobian.unknowns
    speed = (
        shift * grid.shortest_side * (grid.mean(point.terms[0].capacity) if point.terms else 1.0)
    )
    drag = model.darcy.shift(shift) + grid.mean(point.flow.diagonal[0])
    scales = np.full(len(unknowns.names), speed)
    scales[unknowns.of(*PRESSURES)] *= grid.shortest_side * drag
    scales[unknowns.scalars] = point.scales
    units = units_of(jacobian, scales)
    scales[: unknowns.count] = units.columns
    return units, scales


class Resolvent:
    """s (J + s M)⁻¹ M − centre, on vectors without units. It takes over the modes' solver."""

    def __init__(
        self, linear: Linearisation, shift: float, rtol: float, solves: int, centre: float = 0.0
    ) -> None:
        """It is set up for about so many solves."""
        model, grid, point = linear.model, linear.grid, linear.point
        self._shift, self._centre, self._rtol = shift, centre, rtol
        self._grid, self._fluid, self._solver = grid, model.fluid, point.steady.solvers.stability
        jacobian, units, scales = shifted(linear, shift)
        self._solver.use(jacobian, units, solves)
        self._is_trusted: bool | None = None
        self._unknowns = unknowns = jacobian.unknowns
        self._mass, self._rows = MassOperator(unknowns, linear.mass()), dynamic_unknowns(linear)
        self.units = scales[self._rows].reshape(-1, *[1] * grid.dimension)
        self.shape = (len(self._rows), *grid.shape)
        self._closed = closed_regions(point) & (not linear.wavenumber)
        self._storage = model.fluid.capacity(point.state.pressure)
        self._stores = [j for j in unknowns.of(*PRESSURES) if j in self._rows]
        axes = (
            model.flow.coasting(point.flow) if model.darcy.inertia and not linear.wavenumber else []
        )
        self._coasting = [unknowns.of(Role.VISCOUS_VELOCITY)[a] for a in axes]
        is_free = grid.gather_scatter.drop(unknowns.clear(np.ones(unknowns.shape)))
        free = is_free[unknowns.scalars].sum()
        free += sum((is_free[j] * (model.fluid.storage > 0)).sum() for j in self._stores[-1:])
        room = int(total(grid.comm, free) or total(grid.comm, grid.size // _NODES_A_MODE))
        #: About how many eigenvalues there are.
        self.room = room * (2 if model.darcy.inertia else 1)

    def whole(self, fields: Array) -> Array:
        """(J + s M)⁻¹ M of the dynamic fields, with all the unknowns."""
        unknowns, source = self._unknowns, np.zeros(self._unknowns.shape)
        source[self._rows] = fields
        unknowns.clear(source)
        for j in self._stores:  # the fluid in a closed region is conserved, and so gives no mode
            self._fluid.regions.remove_means(source[j], self._closed, self._storage)
        for j in self._coasting:  # nor does a momentum that is conserved
            source[j] -= self._grid.mean(source[j])
        return self._solve(self._mass(source)).reshape(unknowns.shape)

    def _solve(self, right: Array) -> Array:
        """New factors need no GMRES, once that has agreed with them."""
        solver = self._solver
        if not solver.is_direct or self._is_trusted is False:
            return solver.solve(right, self._rtol)
        estimate = solver.estimate(right)
        if self._is_trusted:
            return solver.solve(right, self._rtol, estimate)
        found = solver.solve(right, self._rtol)
        error, size = (
            self._grid.norms(own.reshape(self._unknowns.shape)[self._rows] / self.units).max()
            for own in (found - estimate, found)
        )
        self._is_trusted = bool(error <= self._rtol * size)
        return found

    def invert(self, vector: Array, out: Array) -> None:
        PROGRESS.beat(f"eigenvalues near {self._shift:.4g}")
        np.multiply(self.whole(vector * self.units)[self._rows], self._shift / self.units, out=out)

    def __call__(self, vector: Array, out: Array) -> None:
        self.invert(vector, out)
        if self._centre:
            out -= self._centre * vector
