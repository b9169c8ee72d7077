"""The flow of one step by Newton's method, for scalars that are known.

It takes the place of the segregated solve in an IMEX step and in Picard's iteration, if the flow's
coefficients follow the flow itself, or the viscosity varies. Lagged, they could be unstable at any
step: Coriolis's force is, once it outweighs the drag.
"""

from dataclasses import replace

from parspec.equations.symbols import Part
from parspec.model.model import Model
from parspec.nonlinear.step import NewtonSteps
from parspec.physics.drag import FlowTerms
from parspec.physics.state import Past, State

#: A step of this part of the time in which the stored pressure evens out leaves that as it is.
_INSTANT = 1e-10


class FlowSteps(NewtonSteps):
    def __init__(self, model: Model, latest: State) -> None:
        super().__init__(model, latest, Part.FLOW)

    def solve_flow(self, new: State, past: Past) -> FlowTerms:
        """From the guess in `new`."""
        return self._take_flow(new, self._root(new, past).problem.rate)

    def follow_pressure(self, state: State) -> None:
        """Find the velocity that the stored pressure drives at the start, without inertia."""
        model, start = self._model, replace(state, fields=state.fields.copy())
        rate = model.hydraulic_rate(model.darcy.terms(state, checked=False), 0.0) / _INSTANT
        self.solve_flow(state, [(rate, start)])
        state.pressure[...] = start.pressure
