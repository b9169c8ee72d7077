"""The rates that limit a step which takes advection explicitly."""

import math
from collections.abc import Callable
from functools import partial

from parspec.arrays import Value
from parspec.case.sections.time import STABLE_CFL
from parspec.grid.pointwise import Asked, Term
from parspec.model.model import Model
from parspec.physics.equation import Terms
from parspec.physics.gradients import Gradients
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
            model.grid.spread(a, 1 / axis.spacing) * model.grid.inverse_jacobian
            for a, axis in enumerate(model.grid.axes)
        ]
        #: What has been asked of the latest two states, by their time and step, and its name.
        self._known: dict[tuple[float, int], dict[object, list[float]]] = {}

    def forget(self, state: State) -> None:
        """After it has been changed."""
        self._known = {key: own for key, own in self._known.items() if key[1] == state.step - 1}

    def _asked(self, state: State, name: object, ask: Callable[[], Asked]) -> list[float]:
        known = self._known.setdefault((state.time, state.step), {})
        if name not in known:
            known[name] = self._extremes(ask())
        return known[name]

    def _extremes(self, asked: Asked) -> list[float]:
        """Minus the least, and the largest, once the reductions have settled."""
        ends: list[float] = []

        def hand_in() -> None:
            ends.extend((-(found := asked()).low, found.high))
            self._grid.reductions.largest(ends)

        self._grid.reductions.later(hand_in)
        return ends

    def ask(self, gradients: Gradients, terms: list[Terms]) -> None:
        """For all that the limits of a step need, which then waits to be reduced."""
        if all(isinstance(own.capacity, float) for own in terms):
            self._crossings(gradients.state, terms)
        self._asked(gradients.state, "buoyancy", partial(self._buoyancy, gradients, terms))

    def crossing_terms(self, state: State) -> list[Term]:
        """u_a / gap_a along each axis, and q where fluid enters."""
        terms: list[Term] = list(
            zip(self._grid.flux(state.velocity), self._inverse_gaps, strict=True)
        )
        if self._model.transport.has_inlets:
            terms.append((self._model.fluid.motion(state).supplied.source,))
        return terms

    def _crossings(self, state: State, terms: list[Terms]) -> list[tuple[list[float], float]]:
        """For each scalar a rate, and what to divide it by."""

        def fastest(*factor: Value) -> Asked:
            parts = [(*term, *factor) for term in self.crossing_terms(state)]
            return self._grid.batch.ask(parts, absolute=True)

        def rate(capacity: Value) -> tuple[list[float], float]:
            if isinstance(capacity, float):
                return self._asked(state, "flow", fastest), capacity
            return self._extremes(fastest(1 / capacity)), 1.0

        pairs = zip(terms, self._model.case.scalars, strict=True)
        found = [rate(own.capacity) if s.advected else ([0.0, 0.0], 1.0) for own, s in pairs]
        darcy = self._model.darcy
        if darcy.convective and darcy.inertia:  # the flow carries its own momentum too
            found.append(rate(darcy.inertia / darcy.convective))
        return found

    def crossing_rates(self, state: State, terms: list[Terms]) -> list[float]:
        """For each scalar, max((Σ_a |u_a| / gap_a + |q|) / capacity), or 0 if not advected.

        That of the convective term follows, whose capacity is inertia / convective.
        """
        found = self._crossings(state, terms)
        self._grid.reductions.settle()
        return [rate / capacity for (_, rate), capacity in found]

    def cfl_step(self, state: State, terms: list[Terms]) -> float:
        rate = max(self.crossing_rates(state, terms), default=0.0)
        return self._cfl / rate if rate else math.inf

    def buoyancy_rates(self, gradients: Gradients, terms: list[Terms]) -> list[float]:
        """The fastest at which stratification overturns, and relaxes. They are the extremes of

            Σ_f (K ∂force/∂f) · ∇f / capacity

        The gradients are those of the state whose flow was solved last.
        """
        rates = self._asked(gradients.state, "buoyancy", partial(self._buoyancy, gradients, terms))
        self._grid.reductions.settle()
        return rates

    def _buoyancy(self, gradients: Gradients, terms: list[Terms]) -> Asked:
        model, state, parts = self._model, gradients.state, list[Term]()
        scales = model.scales_with(state.scalars)
        motion = model.darcy.motion_of(state) if model.darcy.follows else None
        for a, force in enumerate(model.darcy.force):
            for j, slope in force.slopes(state.time, state.scalars, motion, scales).items():
                for b, mobility in (
                    model.flow.mobility.entries(0, a) if model.case.scalars[j].advected else ()
                ):
                    parts.append((mobility, slope, 1 / terms[j].capacity, gradients(j, b)))
        if self._grid.holes:
            parts = [(self._grid.holes.mask, *part) for part in parts]
        return self._grid.batch.ask(parts or [(0.0,)])

    def buoyancy_step(self, gradients: Gradients, terms: list[Terms]) -> float:
        rate, state = self.buoyancy_rates(gradients, terms)[1], gradients.state
        if not rate > 0:
            return math.inf
        step = self._relaxation / rate
        darcy = self._model.darcy
        # With inertia, a longer step has a larger mobility too.
        step = min(step, math.sqrt(step * state.step_size)) if darcy.inertia else step
        return max(step, self._viscous_step(state, terms)) if darcy.viscosity else step

    def _viscous_step(self, state: State, terms: list[Terms]) -> float:
        """A viscous flow feels the whole range of a scalar, and not how steep it is in a layer. So
        it relaxes no faster than friction would let a uniform gradient across the box.
        """
        model, grid, rate = self._model, self._grid, 0.0
        scales = model.scales_with(state.scalars)
        for force in model.darcy.force:
            for j, slope in force.slopes(state.time, state.scalars, None, scales).items():
                push = abs(slope / terms[j].capacity)
                most = push if isinstance(push, float) else grid.largest(push)
                rate += most * float(model.scales.high[j] - model.scales.low[j])
        return self._relaxation * model.darcy.friction * grid.shortest_side / rate if rate else 0.0
