"""The viscous half of a sweep: a Helmholtz solve for each component of the velocity,

(inertia · rate + alpha) u − viscosity ∇²u = load
"""

from collections.abc import Sequence

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.grid import Grid, Matrix
from parspec.grid.pointwise import Term, add, combine, is_zero, summed
from parspec.linear.operator import Fixed, Operator, Row
from parspec.linear.solver import Accuracy, LinearSolver
from parspec.physics.viscous_walls import ViscousWalls


class Helmholtz:
    def __init__(
        self, grid: Grid, viscosity: float, walls: ViscousWalls, solvers: Sequence[LinearSolver]
    ) -> None:
        self._grid, self._walls, self._all_solvers = grid, walls, solvers
        self._axes = range(grid.dimension)
        self._diffusion: list[list[Value]] = [[viscosity] * grid.dimension for _ in self._axes]
        #: About an axis, −∇²u_r has u_r / r² too.
        self._hoop: Value = 0.0
        if grid.domain.axisymmetric:
            is_on = grid.on_axis
            self._hoop = grid.compact(viscosity / np.where(is_on, np.inf, grid.position[0]) ** 2)
            # On the axis, that term of the weak form is one more ∂u_r/∂r ∂v_r/∂r.
            self._diffusion[0][0] = grid.compact(viscosity * (1.0 + is_on))
        self._free = [Fixed(np.zeros(0, int), frozenset()) for _ in self._axes]

    def set_drag(self, alpha: Matrix, shift: float) -> None:
        """The entries off the diagonal lag behind. By Gershgorin's theorem, a solve with their
        sizes added to the diagonal never overshoots.
        """
        grid, walls = self._grid, self._walls
        self._others = {place: (own, abs(own)) for place, own in alpha.items() if len({*place}) > 1}
        masses, sums = list[Value](), dict[tuple[int, ...], Value]()
        for i in self._axes:
            parts = [alpha[i, i], shift, self._hoop if not i else 0.0]
            parts += [size for place, (_, size) in self._others.items() if i in place]
            is_held = walls.fixed[i].anywhere  # or else the solver must know a mass that is 0
            parts = [p for p in parts if not is_zero(p) and (is_held or grid.largest(p))]
            if (key := tuple(map(id, parts))) not in sums:
                sums[key] = summed([(part,) for part in parts])
            masses.append(sums[key])
        if walls.is_turned:
            rows = zip(self._free, masses, self._diffusion, strict=True)
            self._whole = [Operator(grid, [Row(free, m, {0: own})]) for free, m, own in rows]
            if len({m if isinstance(m, float) else id(m) for m in masses}) > 1:
                masses = [
                    summed([(part, part, m) for part, m in zip(e, masses, strict=True)])
                    for e in walls.frame
                ]
        # Components with the same operator share a solver, and so its set-up.
        self._solvers = list(self._all_solvers)
        for b, solver in enumerate(self._all_solvers):
            if b and walls.fixed[b] is walls.fixed[b - 1] and masses[b] is masses[b - 1]:
                self._solvers[b] = self._solvers[b - 1]
            else:
                row = Row(walls.fixed[b], masses[b], {0: self._diffusion[b]})
                solver.set_operator(Operator(grid, [row]).boxed)

    def lagged_drag(self, i: int, velocity: Array) -> list[Term]:
        """Its part of the load."""
        terms: list[Term] = []
        for (a, b), (entry, size) in self._others.items():
            if i in (a, b):
                terms += [(size, velocity[i]), (-1.0, entry, velocity[a + b - i])]
        return terms

    def solve(
        self, loads: Sequence[Array], values: Sequence[Value], velocity: Array, rtol: float
    ) -> None:
        """From the guess in `velocity`. Along turned lines, this is one correction of it."""
        grid, walls = self._grid, self._walls
        accuracy = Accuracy(rtol, lambda: grid.norms(velocity).max(keepdims=True))
        if not walls.is_turned:
            for solver, load, own, out in zip(self._solvers, loads, values, velocity, strict=True):
                solver.solve(grid.boxed(load[None]), [own], out[None], accuracy)
            return
        parts = zip(self._whole, velocity, loads, strict=True)
        defects = [whole.apply(u[None], less=load[None])[0] for whole, u, load in parts]
        changes = np.zeros(velocity.shape)
        with grid.scratch() as (work,):
            for b, solver in enumerate(self._solvers):
                combine(work, list(zip(walls.dual[b], velocity, strict=True)))
                excess = work.ravel()[walls.fixed[b].nodes] - values[b]
                combine(work, list(zip(walls.frame[b], defects, strict=True)))
                solver.solve(grid.boxed(work[None]), [excess], changes[b][None], accuracy)
        for line, change in zip(walls.frame, changes, strict=True):
            for out, part in zip(velocity, line, strict=True):
                add(out, part, -change)
