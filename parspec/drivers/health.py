"""Watches a run for too coarse a grid, unstable steps, and fields that run away."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

from parspec.analysis.resolution import COARSE, spectral_tail
from parspec.analysis.runaway import Runaway, unconditioned_inflows
from parspec.drivers.session import Session
from parspec.physics.state import State
from parspec.stepping.scheme import Scheme, Step
from parspec.stepping.soundness import PATIENCE, Soundness

#: The warning about a coarse grid is repeated whenever the tail has become this much worse.
_WORSE = 10.0


class Kept(NamedTuple):
    states: list[State]
    record: dict[str, Any]


class Health:
    def __init__(self, session: Session, scheme: Scheme, warned: float | None) -> None:
        self._session, self._scheme, settings = session, scheme, session.case.timing("a run")
        self.warned = warned or COARSE / _WORSE
        # Converged iterations and a controlled error leave no doubt about a step.
        is_unchecked = settings.is_imex and settings.step
        self._soundness = Soundness(session.comm) if is_unchecked else None
        self._runaway = Runaway(session.model)
        self._is_suspect = False
        self._kept: Kept | None = None

    @property
    def last_sound(self) -> Kept | None:
        """From before the fields began to look wrong, if they do."""
        return self._kept if self._is_suspect else None

    def inspect(self, step: Step, closely: bool, record: Callable[[], dict[str, Any]]) -> None:
        """Before the step is accepted. Raises SolverError if a scalar has run away."""
        new, states, was_suspect = step.state, self._scheme.states, self._is_suspect
        is_rough = bool(self._soundness and not self._soundness.holds(new, states))
        self._is_suspect = is_rough or self._runaway.is_suspect
        # An instability often follows a first jolt, so a copy from just before is kept on.
        if self._kept and not was_suspect and new.step > self._kept.states[0].step + PATIENCE:
            self._kept = None
        if self._is_suspect and not self._kept:
            copies = [replace(state, fields=state.fields.copy()) for state in states]
            self._kept = Kept(copies, deepcopy(record()))
        if closely:
            self.warn_of_inflow(step)
            self._runaway.check(new, states[0], step.balance)

    def warn_of_inflow(self, step: Step) -> None:
        for warning in unconditioned_inflows(self._session.model, step.state, step.balance):
            self._session.log.warn(warning)

    def warn_if_coarse(self, state: State) -> None:
        session = self._session
        if session.reached.diagnostics["spectral_tail"] > _WORSE * self.warned:
            tail = spectral_tail(session.model, state)
            self.warned = max(tail.size, session.reached.diagnostics["spectral_tail"])
            session.log.warn(f"at t = {state.time:.6g}, {tail.advice(session.case.domain)}")
