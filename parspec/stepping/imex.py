"""`imex2`: BDF2 with implicit diffusion, and advection extrapolated from two earlier states.

    capacity (rate f − past) − ∇·(λ ∇f) = source − Σ_k e_k (u·∇f)_k

Coefficients that depend on T and C take the extrapolated fields. The flow is solved last, with
the buoyancy of the new scalars, so it is as accurate as they are.
"""

from parspec.case.expression import Array
from parspec.grid.pointwise import add, aligned
from parspec.linear.operator import Operator
from parspec.linear.tensor import shares_modes
from parspec.physics.fluxes import Balance
from parspec.physics.model import Model
from parspec.physics.state import State
from parspec.stepping.scheme import Scheme, Step, Weights

#: An extrapolated cross term is stable for λ12 λ21 / (λ11 λ22) between −1/3 and 1.
_LEAST_CROSS_RATIO = -0.3


class Imex2(Scheme):
    def __init__(self, model: Model, states: list[State], depth: int) -> None:
        super().__init__(model, states, order=2, depth=depth)
        self._advected = aligned((2, *self.latest.scalars.shape))
        self._advected_for: list[tuple[int, bool] | None] = [None, None]
        transport = model.transport
        operator = transport.operator(
            transport.coefficients(self.latest.time, self.latest.scalars), 1.0, None
        )
        is_constant = not any(key[0] == "diffusion" for key in transport.sampler.changing)
        self._rows = _order_of_solves(operator, model.case.solver.preconditioner, is_constant)
        self._lags = len(self._rows) == 2 and len(operator.diffusion) == 4
        direct = [
            model.scalar_solver(row).is_direct(operator if row is None else operator.block(row))
            for row in self._rows
        ]
        self._needs_guess = (
            transport.sampler.is_nonlinear
            or self._lags
            or not all(direct)
            or not model.darcy.is_direct
        )

    def _advection_of(self, state: State) -> Array:
        """u·∇f, worked out once for each state."""
        slot = state.step % 2
        if self._advected_for[slot] != (state.step, self.skew):
            self._advected_for[slot] = state.step, self.skew
            advection = self.model.darcy.advection(state.velocity, self.skew)
            for field, out in zip(state.scalars, self._advected[slot], strict=True):
                advection.apply(field, out)
        return self._advected[slot]

    def _solve(self, new: State, weights: Weights, past: list[tuple[float, Array]]) -> Step:
        model, transport = self.model, self.model.transport
        if self._needs_guess:
            self.extrapolate(new.step_size, 2, new.fields)
            transport.impose(new.time, new.scalars)
        values = transport.coefficients(new.time, new.scalars)
        operator = transport.operator(values, weights.rate, None)
        load = transport.load(values, past, self._load)
        for weight, state in zip(weights.extrapolation, self.states, strict=False):
            add(load, -weight, self._advection_of(state))
        lagged = new.scalars[1].copy() if self._lags else None
        for row in self._rows:
            model.solve_scalars(row, operator, load, new, model.rtol)
        if lagged is not None:  # so that the wall fluxes balance the equation that was solved
            operator.add_block(0, 1, new.scalars[1] - lagged, load[0])
        model.solve_flow(new, weights.rate, self._past_velocity, model.rtol)
        return Step(new, Balance(values, operator, load), 0)


def _order_of_solves(
    operator: Operator, preconditioner: str, is_constant: bool
) -> list[int | None]:
    """The scalars to solve for in turn, or [None] to solve for both together.

    If cross diffusion goes one way, solving in turn is exact. If it goes both ways, and T and C
    have different kinds of wall, no one set of modes serves both: T then sees the extrapolated C.
    """
    diffusion = operator.diffusion
    if len(diffusion) < 4:
        if operator.count == 2 and preconditioner == "block":
            return [None]
        return [1, 0] if (0, 1) in diffusion else list(range(operator.count))
    if is_constant and operator.is_uniform and not shares_modes(operator):
        ratio = diffusion[0, 1][0] * diffusion[1, 0][0] / (diffusion[0, 0][0] * diffusion[1, 1][0])
        if ratio > _LEAST_CROSS_RATIO:
            return [0, 1]
    return [None]
