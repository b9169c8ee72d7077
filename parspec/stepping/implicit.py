"""The implicit schemes `euler` and `bdf2`, solved by Picard's iteration or by Newton's method."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.equations.catalogue import unsegregated_terms
from parspec.equations.symbols import Part
from parspec.errors import SolverError
from parspec.linear.krylov import KrylovFailure
from parspec.model.model import Model
from parspec.nonlinear.picard import Picard
from parspec.parallel.options import has_options
from parspec.physics.state import NONE, Past, State
from parspec.physics.transport import Balance
from parspec.physics.well_posedness import IllPosed
from parspec.stepping.choice import Choice, Standing
from parspec.stepping.scheme import Scheme, Step, Weights
from parspec.stepping.stabilisation import REVIEW_EVERY, Status

if TYPE_CHECKING:
    from parspec.nonlinear.flow_step import FlowSteps
    from parspec.nonlinear.step import NewtonSteps

#: A force is stratified if this part of its range lies along its own direction.
_STRATIFIED = 1e-3


class Tally(NamedTuple):
    """Of Newton's method, in the steps that were accepted."""

    steps: int = 0
    iterations: int = 0


class Implicit(Scheme):
    #: Its steps cost more, and go further.
    review_every = REVIEW_EVERY // 5

    def __init__(
        self,
        model: Model,
        states: list[State],
        statuses: list[Status] | None,
        order: int,
        memory: Mapping[str, Any],
        flow: "FlowSteps | None" = None,
    ) -> None:
        """`memory` is its own in a checkpoint, or empty."""
        anchor = states[-1] if "anchor" in memory.get("newton", {}) else None
        # Three states tell the pace of a disturbance, whatever the order.
        super().__init__(model, states[:-1] if anchor else states, statuses, order, depth=3)
        transport, self._asked = model.transport, model.case.solver.iteration
        self._has_new_terms = bool(unsegregated_terms(model))
        #: Whether each step is beyond Picard's iteration.
        self._needs_newton = (
            self._asked == "newton" or self._has_new_terms or transport.has_nonlinear_storage
        )
        self._needs_newton |= any(own.storage.is_water for own in transport.equations)
        self._needs_newton |= model.darcy.is_general and not (flow or model.is_frozen)
        self._is_curved = transport.has_ramps or not all(
            own.is_linear for own in transport.reacting
        )
        self._picard = (
            None
            if self._needs_newton
            else Picard(model, self.latest, self._asked != "picard", flow)
        )
        solves = (
            "pressure",
            "velocity",
            "brinkman",
            "coupled",
            *(own.label for own in model.case.scalars),
        )
        #: Whether the user has tuned the solves of Picard's iteration.
        self._is_tuned = any(has_options(f"{name}_") for name in solves)
        self._choice = None
        if self._picard and self._asked == "auto" and not self._is_tuned:
            self._choice = Choice(
                model, Standing(**memory.get("standing", {})), self._picard.is_linear
            )
        self.tally, self._latest_iterations = Tally(*memory.get("tally", ())), 0
        self._newton: NewtonSteps | None = None
        if "newton" in memory and memory["settings"] == self._settings():
            self._newton_steps().restore(memory["newton"], anchor)

    def _settings(self) -> list[str]:
        """What the state of Newton's method holds for."""
        return [self._asked, self.model.case.solver.preconditioner]

    def _newton_steps(self) -> "NewtonSteps":
        from parspec.nonlinear.step import NewtonSteps  # many runs never need it

        part = Part.WHOLE if self._has_new_terms or not self.model.is_frozen else Part.SCALARS
        self._newton = self._newton or NewtonSteps(self.model, self.latest, part)
        return self._newton

    def _solve(self, new: State, weights: Weights, past: Past) -> tuple[Balance, int]:
        picard, choice = self._picard, self._choice
        self._latest_iterations *= self._is_halved and len(self.states) > 1
        if self.model.is_frozen and not (len(new.scalars) or self._has_new_terms):
            picard = picard or Picard(self.model, self.latest, False)  # there is nothing to solve
        is_stiff = self.has_stiff_supplies(new, weights.rate)
        if not picard or is_stiff or (choice and choice.standing.turns):
            return self._by_newton(new, past, is_stiff)
        try:
            return self._by_picard(picard, new, weights.rate, past)
        except SolverError as error:
            # A shorter step keeps to the paper's method, and to the limit on its iterations.
            is_spent = picard.iterations == self.model.case.solver.max_iterations
            may_retry = (self._asked == "picard" or is_spent) and not self.model.case.timing(
                "a run"
            ).step
            is_plain = self._asked == "picard" and not self._is_beyond_picard()
            if may_retry or is_plain or (self._is_tuned and isinstance(error, KrylovFailure)):
                raise
            first = error
        try:
            return self._by_newton(new, past, bool(self.model.transport.reacting))
        except SolverError as error:
            if isinstance(error, IllPosed) or isinstance(first, IllPosed):
                raise (error if isinstance(error, IllPosed) else first) from None
            raise error if choice else type(error)(f"{first}; and {error}") from None

    def _is_beyond_picard(self) -> bool:
        """Whether there are sources that may be stiff, or light fluid lies on heavy."""
        model, latest, grid = self.model, self.latest, self.model.grid
        force = model.darcy.terms(latest, False).force
        fields = [np.zeros(grid.shape) + own for own in force]
        lift = sum(
            grid.mean(grid.gradient(a, partial(grid.box.derivative, field=own)))
            for a, own in enumerate(fields)
        )
        lows, highs = grid.extremes(fields)
        is_stratified = lift * grid.shortest_side > _STRATIFIED * (highs - lows).max()
        return bool(model.transport.reacting) or is_stratified

    def _guess(self, new: State, is_smooth: bool) -> None:
        self.extrapolate(new, self.order + 1 if is_smooth else 1)
        self.model.transport.impose(new.time, new.scalars)
        if self.model.is_frozen:
            self._keep_flow(new)

    def _by_picard(
        self, picard: Picard, new: State, rate: float, past: Past
    ) -> tuple[Balance, int]:
        self._guess(new, self._asked != "picard")
        if not (choice := self._choice):
            return picard.solve(new, rate, past, self._past_flow, lambda: False), picard.iterations
        choice.start()
        try:
            balance = picard.solve(
                new, rate, past, self._past_flow, lambda: choice.is_too_dear(picard.iterations)
            )
        except SolverError:
            choice.picard_took(picard.iterations, True)
            raise
        choice.picard_took(picard.iterations, False)
        return balance, picard.iterations

    def _by_newton(self, new: State, past: Past, is_stiff: bool) -> tuple[Balance, int]:
        # An extrapolation overshoots what a stiff source has just used up.
        self._guess(new, not (is_stiff and self._is_curved))
        newton = self._newton_steps()
        before = newton.solver.work
        try:
            balance = newton.solve(new, past)
        finally:
            if self._choice:
                self._choice.newton_took(newton.iterations, newton.solver.work - before)
        self._latest_iterations += newton.iterations
        return balance, newton.iterations

    def accept(self, step: Step) -> None:
        super().accept(step)
        if count := self._latest_iterations:
            self.tally = Tally(self.tally.steps + 1, self.tally.iterations + count)

    def _carried(self, new: State, weights: Weights) -> list[tuple[float, Array]]:
        return [(1.0, self._rates.carried(new))]

    def _complete(self, new: State, weights: Weights) -> None:
        """The iteration has found the flow too."""
        new.carried = NONE

    def extra_states(self) -> list[State]:
        return [self._newton.anchor] if self._newton and self._newton.anchor else []

    def memory(self) -> dict[str, Any]:
        own: dict[str, Any] = {"tally": list(self.tally), "settings": self._settings()}
        own |= {"standing": asdict(self._choice.standing)} if self._choice else {}
        return {"implicit": own | ({"newton": self._newton.memory()} if self._newton else {})}
