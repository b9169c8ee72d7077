"""The implicit schemes `euler` and `bdf2`, solved by the paper's Picard iteration."""

import math

import numpy as np

from parspec.case.expression import Array
from parspec.errors import SolverError
from parspec.parallel.collective import largest
from parspec.physics.fluxes import Balance
from parspec.physics.model import Model
from parspec.physics.sampling import Coefficients
from parspec.physics.state import State
from parspec.stepping.anderson import Anderson
from parspec.stepping.scheme import Scheme, Step, Weights

#: A linear solve reduces the iterate's own defect by this factor, so its accuracy follows the
#: nonlinear residual down.
_FORCING = 1e-2
_FLOOR = 1e-14


class Implicit(Scheme):
    def __init__(self, model: Model, states: list[State], order: int) -> None:
        super().__init__(model, states, order, depth=order + 1)
        settings = model.case.solver
        self._accelerated = settings.iteration == "anderson"
        self._rtol = _FORCING if self._accelerated else model.rtol
        self._rows: list[int | None] = list(model.transport.rows)
        if settings.preconditioner == "block" and len(self._rows) == 2:
            self._rows = [None]
        self._previous = model.new_state()

    def _solve(self, new: State, weights: Weights, past: list[tuple[float, Array]]) -> Step:
        model, rate, rtol = self.model, weights.rate, self._rtol
        self._first_guess(new)  # step 1
        for iteration in range(1, model.case.solver.max_iterations + 1):
            flow = model.solve_flow(new, rate, self._past_velocity, rtol)  # step 2
            balance = self._frozen(new, rate, past)
            for row in self._rows:  # steps 3 and 4: heat, then solute
                model.solve_scalars(row, balance.operator, balance.load, new, rtol)
            if self._has_settled(new, flow, rate, iteration):  # step 5
                return Step(new, balance, iteration)
            self._next_iterate(new)
        raise SolverError(
            f"the Picard iteration did not converge in {iteration} iterations "
            f"(solver.max_iterations): its relative change is still {self._change:.2g}"
        )

    def _first_guess(self, new: State) -> None:
        self.extrapolate(new.step_size, self.order + 1 if self._accelerated else 1, new.fields)
        self.model.transport.impose(new.time, new.scalars)
        np.copyto(self._previous.fields, new.fields)
        self._anderson: Anderson | None = None

    def _frozen(self, new: State, rate: float, past: list[tuple[float, Array]]) -> Balance:
        """The transport equations, with the coefficients and the velocity of this iterate."""
        transport = self.model.transport
        values = transport.coefficients(new.time, new.scalars)
        advection = self.model.darcy.advection(new.velocity, self.skew)
        load = transport.load(values, past, self._load)
        return Balance(values, transport.operator(values, rate, advection), load)

    def _has_settled(self, new: State, flow: Coefficients, rate: float, iteration: int) -> bool:
        """Whether each scalar and the velocity changed by less than the tolerance, relatively."""
        grid, count = self.model.grid, len(new.scalars)
        change = np.subtract(new.fields, self._previous.fields, out=self._previous.fields)
        changes, sizes = grid.norms(change), grid.norms(new.fields)
        if not np.isfinite(changes).all():
            raise SolverError("the Picard iteration gave values that are not finite (NaN)")
        if iteration == 1:
            self._first_size, self._drive = (
                sizes.max(),
                self._driven_speed(flow, rate, sizes[count]),
            )
        elif sizes.max() > 1e8 * (1 + self._first_size):
            raise SolverError(f"the Picard iteration diverges: it reached {sizes.max():.2g}")
        self._scales = (
            sizes[:count]
            + _FLOOR / self.model.case.solver.tolerance * sizes[:count].max(initial=0)
            + _FLOOR
        )
        speed = math.hypot(*sizes[count + 1 :]) + self._drive + _FLOOR
        self._change = max(
            [*changes[:count] / self._scales, math.hypot(*changes[count + 1 :]) / speed]
        )
        return self._change <= self.model.case.solver.tolerance

    def _driven_speed(self, flow: Coefficients, rate: float, pressure: float) -> float:
        """The velocity is a difference of terms of this size, even where the fluid is at rest."""
        grid, inertia = self.model.grid, self.model.darcy.inertia
        speeds = [
            np.max(
                (abs(flow["force", a]) + 1e-4 * pressure / axis.length)
                / (inertia * rate + flow["alpha", a])
            )
            for a, axis in enumerate(grid.axes)
        ]
        return float(largest(grid.comm, max(speeds)))

    def _next_iterate(self, new: State) -> None:
        grid = self.model.grid
        if self._accelerated and len(new.scalars):
            if self._anderson is None:
                metric = np.multiply.outer(1 / self._scales, np.sqrt(grid.weights))
                self._anderson = Anderson(grid.comm, metric)
            self._anderson.improve(self._previous.scalars, new.scalars)
        np.copyto(self._previous.fields, new.fields)
