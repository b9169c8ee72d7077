"""Takes a case's steps: a scheme computes each, and a controller chooses its length."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

from parspec.diagnostics.resolution import COARSE, spectral_tail
from parspec.errors import InputError
from parspec.physics.gradients import Gradients
from parspec.physics.model import Model
from parspec.physics.state import State
from parspec.stepping.automatic import AutomaticSteps, ControlState
from parspec.stepping.given import GivenSteps
from parspec.stepping.imex import Imex
from parspec.stepping.implicit import Implicit
from parspec.stepping.scheme import NEAR, Scheme, Step

#: Steps between two reviews of the spectrum, each of which costs about a fifth of a step.
REVIEW_EVERY = 25


class Proposal(NamedTuple):
    """A step that the stepper is ready to accept."""

    step: Step
    #: Whether it has reached an output time.
    is_output: bool
    #: The scalars' spectral tail at the latest review.
    tail: float


class Stepper:
    def __init__(self, model: Model, states: list[State], memory: Mapping[str, Any]) -> None:
        """`memory` is the record of a checkpoint, or empty."""
        self._model, self.settings = model, model.case.timing("a run")
        settings, form = self.settings, model.case.solver.advection
        if states[0].time > settings.end:
            raise InputError(
                f"time.end is {settings.end:g}, but the run has reached t = "
                f"{states[0].time:g} already"
            )
        self._scheme: Scheme = (
            Imex(model, states, settings.order, is_controlled=settings.step is None)
            if settings.is_imex
            else Implicit(model, states, settings.order)
        )
        self._scheme.skew = form == "skew" or (form == "auto" and memory.get("skew", False))
        self._memory = ControlState(**memory.get("control", {}))
        self._control = (
            GivenSteps(self._scheme, settings)
            if settings.step
            else AutomaticSteps(self._scheme, settings, self._memory)
        )
        self._iterations: int = memory.get("iterations", 0)
        self.tail: float = memory.get("tail", 0.0)
        self._target, self._is_first = self._next_output(), True

    @property
    def states(self) -> list[State]:
        """The latest first."""
        return self._scheme.states

    @property
    def is_done(self) -> bool:
        return self._scheme.latest.time >= self.settings.end

    def start(self) -> Proposal:
        """The initial state, as if a step had led to it."""
        model, state = self._model, self._scheme.latest
        step = Step(state, model.steady_balance(state), Gradients(model.grid, state))
        proposal = Proposal(step, True, self._tail_at(state))
        self._review(proposal)
        return proposal

    def propose(self) -> Proposal:
        step = self._control.propose(self._target)
        is_output = step.state.time >= self._target - NEAR * step.state.step_size
        return Proposal(step, is_output, self._tail_at(step.state))

    def accept(self, proposal: Proposal) -> None:
        self._review(proposal)
        self._scheme.accept(proposal.step)
        self._iterations += proposal.step.iterations
        if self._is_first:  # set-up has borrowed more fields at once than a step does
            self._is_first = False
            self._model.grid.free_scratch()
        if proposal.is_output:
            self._target = self._next_output()

    def _tail_at(self, state: State) -> float:
        """Output times must not change the result, so they are no occasion for a review."""
        if state.step % REVIEW_EVERY:
            return self.tail
        return spectral_tail(self._model, state, with_velocity=False).size

    def _review(self, proposal: Proposal) -> None:
        if not proposal.step.state.step % REVIEW_EVERY:
            self.tail = proposal.tail
            self._scheme.choose_advection(proposal.step, self.tail > COARSE)

    def _next_output(self) -> float:
        state, every, end = self._scheme.latest, self._model.case.output.every, self.settings.end
        count = math.floor((state.time + NEAR * state.step_size) / every + 1e-12) + 1
        upcoming = float(f"{count * every:.15g}")
        return upcoming if upcoming < end * (1 - 1e-9) else end

    def memory(self) -> dict[str, Any]:
        """What a checkpoint keeps besides the states."""
        return {
            "control": asdict(self._memory),
            "tail": self.tail,
            "skew": self._scheme.skew,
            "iterations": self._iterations,
        }

    def work(self) -> dict[str, Any]:
        """For the summary."""
        return {
            "scheme": self.settings.scheme,
            "picard_iterations": self._iterations,
            "rejected_steps": self._memory.rejected,
        }
