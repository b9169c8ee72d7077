"""The implicit schemes `euler` and `bdf2`, solved by the paper's Picard iteration."""

import math

import numpy as np

from parspec.errors import SolverError
from parspec.linear.blocks import coupled_groups
from parspec.linear.solver import Accuracy
from parspec.physics import stiffness
from parspec.physics.drag import FlowTerms
from parspec.physics.equation import Sums, Terms
from parspec.physics.model import Model
from parspec.physics.scales import relative
from parspec.physics.state import State
from parspec.physics.transport import Balance
from parspec.stepping.anderson import Anderson
from parspec.stepping.scheme import Scheme, Weights

#: A linear solve reduces the iterate's own defect by this factor, so its accuracy follows the
#: nonlinear residual down. That falls by about as much in each iteration, so more would be wasted.
_FORCING = 0.1
#: Newton's method on a stiff source strays if its solves are as rough as that.
_NEWTON_FORCING = 1e-2
#: While the iterates change by more than this, they are far from the solution.
_FAR = 1e-2
#: An iteration whose changes have grown by this factor will not come back.
_DIVERGED = 1e8
#: A source that was not stiff as the step began is looked at again from this iteration on.
_SLOW = 4


class Implicit(Scheme):
    def __init__(self, model: Model, states: list[State], order: int) -> None:
        super().__init__(model, states, order, depth=order + 1)
        self._settings = model.case.solver
        self._accelerated = self._settings.iteration == "anderson"
        self._rtol = _FORCING if self._accelerated else model.rtol
        self._previous = model.new_state()
        self._roots = np.sqrt(model.grid.weights / model.grid.volume)
        self._stiff: stiffness.Slopes | None = None

    def _solve(self, new: State, weights: Weights, past: Sums) -> tuple[Balance, int]:
        model, rate, rtol = self.model, weights.rate, self._rtol
        self._first_guess(new, rate)  # step 1
        for iteration in range(1, self._settings.max_iterations + 1):
            flow = model.flow.solve_for(new, rate, self._past_velocity, rtol)  # step 2
            balance = self._frozen(new, rate, past, iteration)
            for group in self._groups():  # steps 3 and 4: heat, then solute
                model.solve_scalars(group, balance, new, self._accuracy())
            if self._has_settled(new, flow, rate, iteration):  # step 5
                return balance, iteration
            self._next_iterate(new)
        raise SolverError(
            f"the Picard iteration did not converge in {iteration} iterations "
            f"(solver.max_iterations): its relative change is still {self._change:.2g}"
        )

    def _first_guess(self, new: State, rate: float) -> None:
        model = self.model
        # An extrapolation overshoots what a stiff source has just used up.
        self._stiff = self.stiff_part(new, rate)
        is_smooth = self._accelerated and not (self._stiff and not self.has_linear_sources)
        self.extrapolate(new, self.order + 1 if is_smooth else 1)
        model.transport.impose(new.time, new.scalars)
        np.copyto(self._previous.fields, new.fields)
        self._anderson: Anderson | None = None
        self._scales = model.scales(self._settings.tolerance)

    def _accuracy(self) -> Accuracy:
        rtol = min(self._rtol, _NEWTON_FORCING) if self._stiff else self._rtol
        return Accuracy(rtol, lambda: self._scales)

    def _frozen(self, new: State, rate: float, past: Sums, iteration: int) -> Balance:
        """The transport equations, with the coefficients and the velocity of this iterate."""
        model, transport = self.model, self.model.transport
        terms = model.terms(new)
        if self.has_slopes and (self._stiff or iteration >= _SLOW):
            terms = self._with_stiff_part(new, terms, rate)
        advection = model.flow.advection(new.velocity, self.skew)
        load = transport.load(terms, past, self._load)
        return Balance(terms, transport.operator(terms, rate, advection), load)

    def _with_stiff_part(self, new: State, terms: list[Terms], rate: float) -> list[Terms]:
        grid, slopes = self.model.grid, self.model.slopes(new)
        if stiff := stiffness.stiff_part(grid, terms, slopes, rate):
            if not self._stiff:
                self._anderson = None  # its history is that of another iteration
                self.model.refresh()
            self._stiff = stiff
            return stiffness.linearised(grid, terms, stiff, new.scalars)
        return terms

    def _groups(self) -> list[list[int]]:
        """The scalars that are solved for together. Cross diffusion alone does not join them."""
        count = len(self.latest.scalars)
        if self._settings.preconditioner == "block" and count:
            return [list(range(count))]
        return coupled_groups(count, self._stiff.sources if self._stiff else ())

    def _has_settled(self, new: State, flow: FlowTerms, rate: float, iteration: int) -> bool:
        """Whether each scalar and the velocity changed by less than the tolerance of its scale."""
        model, grid, count = self.model, self.model.grid, len(new.scalars)
        tolerance = self._settings.tolerance
        before = self._previous
        pairs = zip((*new.scalars, *new.velocity), (*before.scalars, *before.velocity), strict=True)
        changes = grid.norms_of([[(a,), (-1.0, b)] for a, b in pairs])
        if not math.isfinite(sum(changes)):
            raise SolverError("the Picard iteration gave values that are not finite (NaN)")
        rounding = self.stiff_rounding(new, rate) if self._stiff else 1.0
        self._scales = model.scales(tolerance / rounding, new.scalars)
        if iteration <= 2:  # a scalar that starts from rest has a scale only now
            self._first_scales = self._scales
            drive = model.darcy.driven_speed(flow, rate, new.pressure, tolerance)
            self._speed = math.hypot(*grid.norms(new.velocity)) + drive
        elif np.any((self._scales > _DIVERGED * self._first_scales) & (self._first_scales > 0)):
            raise SolverError(
                f"the Picard iteration diverges: it reached {changes[:count].max():.2g}"
            )
        sizes = np.array([*changes[:count], math.hypot(*changes[count:])])
        # The root mean square of a field is about half of its range.
        self._change = relative(sizes, np.array([*self._scales / 2, self._speed])).max()
        return bool(self._change <= tolerance)

    def _next_iterate(self, new: State) -> None:
        grid = self.model.grid
        # Newton's method on a nonlinear source changes the iteration each time, and needs no help.
        is_newton = self._stiff and not self.has_linear_sources and self._change > _FAR
        if self._accelerated and len(new.scalars) and not is_newton:
            if self._anderson is None:
                weights = np.divide(
                    1, self._scales, out=np.zeros(len(new.scalars)), where=self._scales > 0
                )
                self._anderson = Anderson(grid.comm, np.multiply.outer(weights, self._roots))
            self._anderson.improve(new.scalars - self._previous.scalars, new.scalars)
        else:
            self._anderson = None
        np.copyto(self._previous.fields, new.fields)
