"""The rates that limit a step which takes advection explicitly."""

import math

from parspec.arrays import Value
from parspec.case.sections.time import STABLE_CFL
from parspec.grid.pointwise import Term, extremes
from parspec.parallel.collective import largest
from parspec.physics.equation import Terms
from parspec.physics.gradients import Gradients
from parspec.physics.model import Model
from parspec.physics.state import State

#: Each IMEX scheme is stable for decay at up to 2.7 and 3.2 times its default CFL number a step.
_BUOYANCY_PER_CFL = 1.6


class ExplicitLimits:
    def __init__(self, model: Model) -> None:
        self._model, self._grid = model, model.grid
        settings = model.case.timing("a run")
        self._cfl = settings.cfl
        self._relaxation = _BUOYANCY_PER_CFL * min(
            settings.cfl, STABLE_CFL.get(settings.scheme, math.inf)
        )
        self._inverse_gaps = [
            model.grid.spread(a, 1 / axis.spacing) for a, axis in enumerate(model.grid.axes)
        ]
        #: The time and step of the last state looked at, and its rate.
        self._known: tuple[tuple[float, int], float] | None = None
        self._known_buoyancy: tuple[tuple[float, int], tuple[float, float]] | None = None

    def forget(self) -> None:
        """After the latest state's flow has been changed."""
        self._known = None

    def crossing_rates(self, state: State, terms: list[Terms]) -> list[float]:
        """For each scalar, max((Σ_a |u_a| / gap_a + |q|) / capacity), or 0 if not advected."""
        crossings: list[Term] = list(zip(state.velocity, self._inverse_gaps, strict=True))
        if self._model.transport.has_inlets:
            crossings.append((self._model.darcy.supplies(state.time)[1],))

        def rate(capacity: Value) -> float:
            if not isinstance(capacity, float):
                return self._grid.largest(
                    extremes([(*t, 1 / capacity) for t in crossings], True)[1]
                )
            if not self._known or self._known[0] != (state.time, state.step):
                self._known = (
                    (state.time, state.step),
                    self._grid.largest(extremes(crossings, True)[1]),
                )
            return self._known[1] / capacity

        scalars = self._model.case.scalars
        return [
            rate(own.capacity) if s.advected else 0.0 for own, s in zip(terms, scalars, strict=True)
        ]

    def cfl_step(self, state: State, terms: list[Terms]) -> float:
        rate = max(self.crossing_rates(state, terms), default=0.0)
        return self._cfl / rate if rate else math.inf

    def buoyancy_rates(self, gradients: Gradients, terms: list[Terms]) -> tuple[float, float]:
        """The fastest at which stratification overturns, and relaxes. They are the extremes of

            Σ_f (K ∂force/∂f) · ∇f / capacity

        The gradients are those of the state whose flow was solved last.
        """
        model, state, parts = self._model, gradients.state, list[Term]()
        if self._known_buoyancy and self._known_buoyancy[0] == (state.time, state.step):
            return self._known_buoyancy[1]
        scales = model.scales_with(state.scalars)
        for a, force in enumerate(model.darcy.force):
            for j, slope in force.slopes(state.time, state.scalars, None, scales).items():
                for b, mobility in (
                    model.flow.mobility.entries(0, a) if model.case.scalars[j].advected else ()
                ):
                    parts.append((mobility, slope, 1 / terms[j].capacity, gradients(j, b)))
        low, high = extremes(parts) if parts else (0.0, 0.0)
        overturning, relaxing = largest(self._grid.comm, [-low, high]).tolist()
        self._known_buoyancy = (state.time, state.step), (overturning, relaxing)
        return overturning, relaxing

    def buoyancy_step(self, gradients: Gradients, terms: list[Terms]) -> float:
        rate, state = self.buoyancy_rates(gradients, terms)[1], gradients.state
        if not rate > 0:
            return math.inf
        step = self._relaxation / rate
        # With inertia, a longer step has a larger mobility too.
        return min(step, math.sqrt(step * state.step_size)) if self._model.darcy.inertia else step
