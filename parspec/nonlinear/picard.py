"""Picard's iteration for an implicit step, as Maarouf and Yakoubi have it."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from parspec.arrays import Array
from parspec.errors import SolverError
from parspec.grid.pointwise import Term
from parspec.linear.solver import Accuracy
from parspec.model.model import Model
from parspec.nonlinear.anderson import Anderson
from parspec.nonlinear.conservation import restore_amounts
from parspec.parallel.progress import PROGRESS
from parspec.physics.drag import FlowTerms
from parspec.physics.scales import relative
from parspec.physics.state import Past, State
from parspec.physics.transport import Balance, Levels

if TYPE_CHECKING:
    from parspec.nonlinear.flow_step import FlowSteps

#: With acceleration, a linear solve reduces the iterate's own defect by this factor. The nonlinear
#: residual falls by about as much in each iteration, so more would be wasted.
_FORCING = 0.1
#: A solve that no other follows may stop at this many times the error that is negligible. That is a
#: hundredth of the tolerance, or less than an iteration leaves.
_LAST_SOLVE = 100.0
#: An iteration whose changes have grown by this factor will not come back.
_DIVERGED = 1e8
#: The iterates that Anderson acceleration keeps.
_MEMORY = 5


class Picard:
    def __init__(
        self, model: Model, latest: State, is_accelerated: bool, flow: "FlowSteps | None" = None
    ) -> None:
        """`flow` solves for a general one."""
        self._flow = flow
        self._model, self._settings, self._is_accelerated = model, model.case.solver, is_accelerated
        self._rtol = _FORCING if is_accelerated else model.rtol
        self._previous, self._load = model.new_state(), np.empty_like(latest.scalars)
        self._roots = np.sqrt(model.grid.weights / model.grid.volume)
        scalars = list(range(len(latest.scalars)))
        is_block = self._settings.preconditioner == "block" and scalars
        #: The scalars that are solved for together.
        self._groups = [scalars] if is_block else [[i] for i in scalars]
        transport = model.transport
        is_coupled = (
            transport.cross or model.wells.following or any(c.uses for c in transport.coefficients)
        )
        #: Whether one pass solves a step.
        self.is_linear = not scalars or (model.is_frozen and not is_coupled)
        self._advection = model.flow.advection(latest.velocity.copy()) if model.is_frozen else None
        self._is_repeated = not any("t" in c.formula.variables for c in transport.coefficients)
        self.iterations = 0

    def solve(
        self,
        new: State,
        rate: float,
        past: Past,
        past_flow: Array | None,
        is_too_dear: Callable[[], bool],
    ) -> Balance:
        """From the guess in `new`. It gives up once it `is_too_dear`."""
        self._start(new)  # step 1
        while self._goes_on(is_too_dear):
            flow = self._solve_flow(new, rate, past, past_flow)  # step 2
            balance = self._solve_scalars(new, rate, past)  # steps 3 and 4: heat, then solute
            if self.is_linear or self._has_settled(new, flow, rate):  # step 5
                restore_amounts(self._model, balance, new.scalars, False)
                return balance
            self._next_iterate(new)
        raise SolverError(
            f"the Picard iteration did not converge in {self.iterations} iterations "
            f"(solver.max_iterations): its relative change is still {self._change:.2g}"
        )

    def _start(self, new: State) -> None:
        np.copyto(self._previous.fields, new.fields)
        self._anderson: Anderson | None = None
        self.iterations, self._scales = 0, self._model.scales(self._settings.tolerance)

    def _goes_on(self, is_too_dear: Callable[[], bool]) -> bool:
        if self.iterations:
            PROGRESS.beat(f"Picard iteration {self.iterations}, residual {self._change:.2g}")
            if self.iterations == self._settings.max_iterations or is_too_dear():
                return False
        self.iterations += 1
        return True

    def _solve_flow(
        self, new: State, rate: float, past: Past, past_flow: Array | None
    ) -> FlowTerms:
        """The iteration watches the velocity, and so could miss an error in the level of p."""
        model = self._model
        if model.is_frozen:
            return model.darcy.terms(new)
        if self._flow:
            return self._flow.solve_flow(new, past)
        is_exact = (
            model.fluid.has_pressure_terms or model.transport.follows_pressure or self.is_linear
        )
        return model.flow.solve_for(new, rate, past_flow, model.rtol if is_exact else self._rtol)

    def _solve_scalars(self, new: State, rate: float, past: Past) -> Balance:
        """With the coefficients and the velocity of this iterate."""
        model, transport = self._model, self._model.transport
        levels = Levels(new.time, model.motion(new))
        terms = transport.terms(new.time, new.scalars, levels.motion)
        operator = transport.operator(
            terms, rate, self._advection or model.flow.advection(new.velocity)
        )
        balance = Balance(terms, operator, transport.load(terms, past, self._load), levels)
        accuracy = Accuracy(self._rtol, lambda: self._scales)
        if self.is_linear:
            accuracy = Accuracy(model.rtol, lambda: _LAST_SOLVE * self._scales, self._is_repeated)
        for group in self._groups:
            model.solve_scalars(group, balance, new, accuracy)
        return balance

    def _has_settled(self, new: State, flow: FlowTerms, rate: float) -> bool:
        """Whether each scalar and the velocity changed by less than the tolerance of its scale."""
        model, grid, count, before = self._model, self._model.grid, len(new.scalars), self._previous
        tolerance, is_early = self._settings.tolerance, self.iterations <= 2
        pairs = zip((*new.scalars, *new.velocity), (*before.scalars, *before.velocity), strict=True)
        sums: list[list[Term]] = [[(a,), (-1.0, b)] for a, b in pairs]
        found = grid.norms_of(sums + [[(u,)] for u in new.velocity if is_early]).tolist()
        changes, speeds = found[: len(sums)], found[len(sums) :]
        if not math.isfinite(sum(changes)):
            raise SolverError("the Picard iteration gave values that are not finite (NaN)")
        self._scales = model.scales(tolerance, new.scalars)
        if is_early:  # a scalar that starts from rest has a scale only now
            self._first_scales = self._scales
            drive = model.darcy.driven_speed(flow, rate, new.pressure, tolerance)
            self._speed = math.hypot(*speeds) + drive
        elif np.any((self._scales > _DIVERGED * self._first_scales) & (self._first_scales > 0)):
            raise SolverError(
                f"the Picard iteration diverges: it reached {max(changes[:count]):.2g}"
            )
        sizes = np.array([*changes[:count], math.hypot(*changes[count:])])
        # The root mean square of a field is about half of its range.
        self._change = relative(sizes, np.array([*self._scales / 2, self._speed])).max()
        return bool(self._change <= tolerance)

    def _next_iterate(self, new: State) -> None:
        if self._is_accelerated:
            if self._anderson is None:
                scales = self._scales
                weights = np.divide(1, scales, out=np.zeros(len(scales)), where=scales > 0)
                metric = np.multiply.outer(weights, self._roots)
                self._anderson = Anderson(self._model.comm, metric, _MEMORY)
            self._anderson.improve(new.scalars - self._previous.scalars, new.scalars)
        np.copyto(self._previous.fields, new.fields)
