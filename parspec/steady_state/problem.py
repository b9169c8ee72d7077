"""The steady equations as R(f) = 0 for the scalars f. Each evaluation solves for the flow."""

import math
from functools import cached_property

import numpy as np

from parspec.arrays import Array, Value
from parspec.errors import SolverError
from parspec.grid.pointwise import add
from parspec.physics.model import Model
from parspec.physics.scales import relative
from parspec.physics.stiffness import reaction_rate
from parspec.steady_state.conserved import Amount, taken_up
from parspec.steady_state.drift import Pin

#: Solves for the flow within a residual or a Jacobian are as exact as rounding allows.
INNER_RTOL = 1e-12
#: A flow below this part of what diffusion or the force would carry is no flow.
_MOTIONLESS = 1e-7


class SteadyProblem:
    """A conserved amount is steady at any level. A term ρ (amount − its given value) picks the
    level, and vanishes at the solution.
    """

    def __init__(self, model: Model, amounts: list[Amount]) -> None:
        self.model, self.grid, self.amounts = model, model.grid, amounts
        self.shape = (len(model.case.scalars), *model.grid.shape)
        #: The latest. Its flow is the first guess of the next.
        self.last: Evaluation | None = None
        #: While Newton's method runs, what holds the patterns in place.
        self.pins: list[Pin] = []
        #: The fields whose flow is the guess of the first.
        self.first: Value = 0.0

    def at(self, scalars: Array) -> "Evaluation":
        try:
            self.last = Evaluation(self, scalars)
        except SolverError:
            if self.last or isinstance(self.first, float):
                raise
            self.first = 0.0  # from rest, the convective term is raised in steps
            self.last = Evaluation(self, scalars)
        return self.last


class Evaluation:
    """Some scalars, with their flow and their residual."""

    def __init__(self, problem: SteadyProblem, scalars: Array) -> None:
        self.problem, self.model, self.grid = problem, problem.model, problem.grid
        model = problem.model
        self.state = state = model.new_state()
        state.fields[...] = problem.last.state.fields if problem.last else problem.first
        state.scalars[...] = scalars
        model.transport.impose(0.0, self.grid.gather_scatter.average(state.scalars))
        model.refresh()
        # A first solve from p = 0 is accurate only beside the hydrostatic pressure.
        for _ in range(1 if problem.last or model.flow.is_direct else 2):
            self.flow = model.flow.solve_for(state, 0.0, None, INNER_RTOL)
        self.balance = model.steady_balance(state)
        self.terms, operator = self.balance.terms, self.balance.operator
        self.residual = operator.apply(state.scalars)
        self.residual -= self.balance.load
        for amount in problem.amounts:
            excess = amount.excess(model, self.terms, state.scalars)
            self.add_level(amount, self.diffusive_rate * excess, self.residual)
        #: How far the pins have given way.
        self.drift = sum(
            self.add_pin(pin, state.scalars - pin.pattern, self.residual) for pin in problem.pins
        )
        operator.clear_fixed(self.grid.gather_scatter.average(self.residual))

    @cached_property
    def scales(self) -> Array:
        return self.model.scales(self.model.case.solver.tolerance, self.state.scalars)

    def relative_size(self, change: Array) -> float:
        return float(relative(self.grid.norms(change), self.scales).max(initial=0))

    @cached_property
    def diffusive_rates(self) -> Array:
        """For each scalar, how fast it evens out across the box's shortest side.

        One that does not diffuse has the fastest rate that there is, of diffusion or else reaction.
        """
        grid = self.grid
        rates = [grid.mean(own.diffusion[i] / own.capacity) for i, own in enumerate(self.terms)]
        rates = np.multiply(rates, (math.pi / grid.shortest_side) ** 2)
        if len(rates) and not rates.any():
            slopes = self.model.slopes(self.state)
            return np.full(len(rates), reaction_rate(grid, self.terms, slopes) or 1.0)
        return np.where(rates > 0, rates, rates.max(initial=0))

    @property
    def diffusive_rate(self) -> float:
        """The fastest of those, or for a flow alone its own."""
        if not self.terms:
            return self.flow_rate(self.model.fluid.stores)
        return float(self.diffusive_rates.max())

    def flow_rate(self, of_pressure: bool) -> float:
        """At which the stored pressure evens out, or else viscosity stops the flow."""
        model = self.model
        if of_pressure:
            return model.hydraulic_rate(self.flow, 0.0)
        return model.darcy.friction / model.darcy.inertia

    @property
    def slowest_rate(self) -> float:
        """At which a scalar evens out, or the stored pressure along the box's longest side."""
        rates, grid = self.diffusive_rates.tolist(), self.grid
        if self.model.fluid.stores:
            across = (grid.shortest_side / grid.longest_side) ** 2
            rates.append(across * self.model.hydraulic_rate(self.flow, 0.0))
        return float(min(rates or [self.diffusive_rate]))

    def add_level(self, amount: Amount, rate: float, out: Array) -> None:
        """Add a uniform sink that takes `rate` of an amount away in unit time."""
        members = amount.members
        capacities = [self.grid.mean(self.terms[i].capacity) for i in members]
        for i, capacity in zip(members, capacities, strict=True):
            share = 1 / (len(members) * amount.weights[i] * capacity)
            add(out[i], float(rate * share), self.terms[i].capacity)

    def add_pin(self, pin: Pin, change: Array, out: Array) -> float:
        """Push back the part of a change that slides the pattern. Returns its relative size."""
        slid = self.grid.mean(pin.dual * change) * pin.slide
        out += self.diffusive_rate * self.times_capacity(slid)
        return self.relative_size(slid)

    def times_capacity(self, fields: Array) -> Array:
        stored = [taken_up(self.terms, i, fields) for i in range(len(fields))]
        return self.grid.gather_scatter.average(np.array(stored))

    def is_motionless(self) -> bool:
        """Whether the speed is negligible beside diffusion, or is a rounding error."""
        grid, state = self.grid, self.state
        driven = self.model.darcy.driven_speed(self.flow, 0.0, state.pressure, _MOTIONLESS)
        diffusivities = (grid.mean(own.diffusion[i]) for i, own in enumerate(self.terms))
        diffusivity = min(diffusivities, default=0.0)
        slow = diffusivity * math.pi**2 / grid.shortest_side + driven
        return bool(grid.largest(np.abs(state.velocity)) <= _MOTIONLESS * slow)
