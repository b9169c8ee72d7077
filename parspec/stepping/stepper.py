"""Takes a case's steps: a scheme computes each, and a controller chooses its length."""

import math
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from parspec.checks.schedule import NEAR
from parspec.errors import InputError
from parspec.formulas.step_time import StepTime
from parspec.model.initial import fit_velocity
from parspec.model.model import Model
from parspec.physics.state import State
from parspec.stepping.automatic import AutomaticSteps
from parspec.stepping.control_state import ControlState
from parspec.stepping.errors import History, TimeErrors
from parspec.stepping.given import GivenSteps
from parspec.stepping.imex import Imex
from parspec.stepping.implicit import Implicit, Tally
from parspec.stepping.replay import Plan, ReplayedSteps
from parspec.stepping.scheme import Scheme, Step
from parspec.stepping.stabilisation import Status

if TYPE_CHECKING:
    from parspec.nonlinear.flow_step import FlowSteps


class Proposal(NamedTuple):
    """A step that the stepper is ready to accept."""

    step: Step
    #: Whether it has reached an output time.
    is_output: bool


Record = TypeVar("Record", ControlState, History)


def _known(kind: type[Record], entries: Mapping[str, Any]) -> Record:
    return kind(**{own.name: entries[own.name] for own in fields(kind) if own.name in entries})


def _general_flow(model: Model, latest: State, memory: Mapping[str, Any]) -> "FlowSteps | None":
    """If the scheme solves for one on its own. It finds the velocity of a stored pressure too."""
    if not model.darcy.is_general or model.is_frozen:
        return None
    from parspec.nonlinear.flow_step import FlowSteps  # many runs never need it

    flow = FlowSteps(model, latest)
    if model.fluid.stores and not (memory or model.darcy.inertia):
        flow.follow_pressure(latest)
    is_apart = model.case.solver.iteration in ("picard", "anderson")
    return flow if is_apart or model.case.timing("a run").is_imex else None


class Stepper:
    def __init__(
        self, model: Model, states: list[State], memory: Mapping[str, Any], plan: Plan | None = None
    ) -> None:
        """`memory` is the record of a checkpoint, or empty. With a `plan`, it takes those steps."""
        self._model, self.settings = model, model.case.timing("a run")
        settings, statuses = self.settings, None
        if "statuses" in memory:
            statuses = [Status(**own) for own in memory["statuses"]]
        if states[0].time > settings.end:
            raise InputError(
                f"time.end is {settings.end:g}, but the run has reached t = "
                f"{states[0].time:g} already"
            )
        for state, own in zip(states, memory.get("step_times", ()), strict=False):
            state.time = (
                StepTime.of(state.time, tuple(map(tuple, own[0])), own[1]) if own else state.time
            )
        self._flow = flow = _general_flow(model, states[0], memory)
        if flow and "flow_newton" in memory:
            flow.restore(
                memory["flow_newton"], states[-1] if "anchor" in memory["flow_newton"] else None
            )
        states = states[: -1 if "anchor" in memory.get("flow_newton", {}) else None]
        self._scheme: Scheme = (
            Imex(model, states, statuses, settings.order, settings.step is None, flow)
            if settings.is_imex
            else Implicit(model, states, statuses, settings.order, memory.get("implicit", {}), flow)
        )
        # Up to format 3, one record held parts of both.
        self._memory = _known(ControlState, memory.get("control", {}))
        history = memory.get("time_errors", memory.get("control", {}) | {"errors": []})
        self.errors = TimeErrors(self._scheme, _known(History, history))
        self._control = (
            ReplayedSteps(self._scheme, plan)
            if plan
            else GivenSteps(self._scheme, settings, self.errors)
            if settings.step
            else AutomaticSteps(self._scheme, settings, self._memory, self.errors)
        )
        self._iterations: int = memory.get("iterations", 0)
        self._target, self._is_first = self._next_output(), True

    @property
    def states(self) -> list[State]:
        """The latest first. Those that the scheme keeps for another end follow."""
        anchors = [self._flow.anchor] if self._flow and self._flow.anchor else []
        return [*self._scheme.states, *self._scheme.extra_states(), *anchors]

    def recent_states(self) -> list[State]:
        """Those from which the scheme takes a time derivative, the latest first."""
        return self._scheme.states[: self.settings.order + 1]

    @property
    def is_done(self) -> bool:
        return self._scheme.latest.time >= self.settings.end

    @property
    def tail(self) -> float:
        """The scalars' spectral tail at their latest reviews."""
        return max((status.tail for status in self._scheme.statuses), default=0.0)

    def start(self) -> Proposal:
        """The initial state, as if a step had led to it."""
        return Proposal(self._scheme.start(), True)

    def fit_start(self) -> None:
        """Make the initial velocity meet the walls' data and the wells."""
        fit_velocity(self._model, self._scheme.latest)
        self._scheme.limits.forget(self._scheme.latest)
        self._scheme.open_budgets()

    def propose(self) -> Proposal:
        step = self._control.propose(self._target)
        is_output = step.state.time >= self._target - NEAR * step.state.step_size
        return Proposal(step, is_output)

    def accept(self, proposal: Proposal) -> None:
        self._control.accept(proposal.step)
        self._scheme.accept(proposal.step)
        self._iterations += proposal.step.iterations
        if self._is_first:  # set-up has borrowed more fields at once than a step does
            self._is_first = False
            self._model.grid.free_scratch()
        if proposal.is_output:
            self.errors.note_worst(float(proposal.step.state.time))
            self._target = self._next_output()

    def _next_output(self) -> float:
        state, every, end = self._scheme.latest, self._model.case.output.every, self.settings.end
        count = math.floor((state.time + NEAR * state.step_size) / every + 1e-12) + 1
        upcoming = float(f"{count * every:.15g}")
        return upcoming if upcoming < end * (1 - 1e-9) else end

    def memory(self) -> dict[str, Any]:
        """What a checkpoint keeps besides the states."""
        return (
            {
                "control": asdict(self._memory),
                "time_errors": asdict(self.errors.history),
                "step_times": [
                    (own.window, own.seen) if isinstance(own := state.time, StepTime) else None
                    for state in self.states
                ],
                "statuses": [status._asdict() for status in self._scheme.statuses],
                "iterations": self._iterations,
            }
            | self._scheme.memory()
            | ({"flow_newton": self._flow.memory()} if self._flow else {})
        )

    def work(self) -> dict[str, Any]:
        """For the summary."""
        newton = self._scheme.tally if isinstance(self._scheme, Implicit) else Tally()
        return {
            "scheme": self.settings.scheme,
            "picard_iterations": self._iterations - newton.iterations,
            "newton_iterations": newton.iterations,
            "newton_steps": newton.steps,
            "rejected_steps": self._memory.rejected,
        }
