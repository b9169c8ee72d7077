"""The implicit schemes `euler` and `bdf2`, solved by the paper's Picard iteration."""

import math

import numpy as np

from parspec.arrays import Array
from parspec.errors import SolverError
from parspec.grid.pointwise import Term
from parspec.linear.blocks import coupled_groups
from parspec.linear.solver import Accuracy
from parspec.physics.drag import FlowTerms
from parspec.physics.equation import Terms
from parspec.physics.model import Model
from parspec.physics.scales import relative
from parspec.physics.state import Past, State
from parspec.physics.stiffness import is_stiff
from parspec.physics.stratification import Stratification
from parspec.physics.transport import Balance, Levels
from parspec.stepping.anderson import Anderson
from parspec.stepping.conservation import restore_amounts
from parspec.stepping.newton import Linearised
from parspec.stepping.scheme import Scheme, Weights
from parspec.stepping.stabilisation import REVIEW_EVERY, Status

#: A linear solve reduces the iterate's own defect by this factor, so its accuracy follows the
#: nonlinear residual down. That falls by about as much in each iteration, so more would be wasted.
_FORCING = 0.1
#: Newton's method on a stiff source strays if its solves are as rough as that.
_NEWTON_FORCING = 1e-2
#: A solve that no other follows may stop at this many times the error that is negligible. That is a
#: hundredth of the tolerance, or less than an iteration leaves.
_LAST_SOLVE = 100.0
#: While the iterates change by more than this, they are far from the solution.
_FAR = 1e-2
#: An iteration whose changes have grown by this factor will not come back.
_DIVERGED = 1e8
#: A source that was not stiff as the step began is looked at again from this iteration on.
_SLOW = 4
#: The iterates that Anderson acceleration keeps. Where stratification and diffusion are both
#: stiff, each wavelength converges at a rate of its own, which takes the second number.
_MEMORY, _LONG_MEMORY = 5, 50


class Implicit(Scheme):
    #: Its steps cost more, and go further.
    review_every = REVIEW_EVERY // 5

    def __init__(
        self, model: Model, states: list[State], statuses: list[Status] | None, order: int
    ) -> None:
        super().__init__(model, states, statuses, order, depth=order + 1)
        self._settings = model.case.solver
        self._accelerated = self._settings.iteration == "anderson"
        self._rtol = _FORCING if self._accelerated else model.rtol
        self._previous = model.new_state()
        self._roots = np.sqrt(model.grid.weights / model.grid.volume)
        self._stratification = Stratification(model)
        #: Whether this step allows for stratification; None while there is none to speak of.
        self._allows: bool | None = None
        self._is_stiff = False
        self._has_curved_supplies = model.transport.has_ramps or not all(
            supply.is_linear for supply in model.transport.reacting
        )
        #: Whether a step is one linear system for each scalar, and so needs no iteration.
        self._is_linear = model.is_frozen and not (
            model.transport.cross
            or model.wells.following
            or any(c.depends for c in model.transport.coefficients)
        )
        self._advection = None
        if model.is_frozen:
            self._advection = model.flow.advection(self.latest.velocity.copy())
        #: The terms of the latest iterate, if Newton's method is needed at the nodes.
        self._linearised: Linearised | None = None

    def _solve(self, new: State, weights: Weights, past: Past) -> tuple[Balance, int]:
        """Whether it helps to allow for stratification is a guess, so a failure tries the other."""
        self._allows = None
        try:
            return self._iterate(new, weights.rate, past)
        except SolverError:
            if self._allows is None:
                raise
        self._allows = not self._allows
        self.model.refresh()
        return self._iterate(new, weights.rate, past)

    def _iterate(self, new: State, rate: float, past: Past) -> tuple[Balance, int]:
        model = self.model
        self._first_guess(new, rate)  # step 1
        for iteration in range(1, self._settings.max_iterations + 1):
            flow = self._solve_flow(new, rate)  # step 2
            balance = self._frozen(new, rate, past, iteration)
            for group in self._groups():  # steps 3 and 4: heat, then solute
                model.solve_scalars(group, balance, new, self._accuracy())
            is_done = self._is_linear or not len(new.scalars)
            is_settled = is_done or self._has_settled(new, flow, rate, iteration)  # step 5
            if is_settled and self._keeps_amounts(new, balance, past):
                return balance, iteration
            self._next_iterate(new)
        raise SolverError(
            f"the Picard iteration did not converge in {iteration} iterations "
            f"(solver.max_iterations): its relative change is still {self._change:.2g}"
        )

    def _solve_flow(self, new: State, rate: float) -> FlowTerms:
        """The iteration watches the velocity, and so could miss an error in the level of p."""
        if self.model.is_frozen:
            self._keep_flow(new)
            return self.model.darcy.terms(new.time, new.scalars)
        is_exact = self._allows or self.model.fluid.has_pressure_terms or not len(new.scalars)
        rtol = self.model.rtol if is_exact else self._rtol
        return self.model.flow.solve_for(new, rate, self._past_flow, rtol)

    def _choose_preconditioner(self, new: State, rate: float, terms: list[Terms]) -> None:
        layers = self._stratification
        layers.update(new, new.time, terms, rate, math.pi / self.model.grid.shortest_side)
        if layers.overshoot and self._allows is None:
            self._allows = layers.is_level
            if self._allows and not self.model.flow.is_direct:
                self._solve_flow(new, rate)

    def _first_guess(self, new: State, rate: float) -> None:
        model = self.model
        # An extrapolation overshoots what a stiff source has just used up.
        self._is_stiff = self.has_stiff_supplies(new, rate)
        is_smooth = self._accelerated and not (self._is_stiff and self._has_curved_supplies)
        self.extrapolate(new, self.order + 1 if is_smooth else 1)
        model.transport.impose(new.time, new.scalars)
        np.copyto(self._previous.fields, new.fields)
        self._anderson: Anderson | None = None
        self._scales = model.scales(self._settings.tolerance)

    def _accuracy(self) -> Accuracy:
        if self._is_linear:
            return Accuracy(self.model.rtol, lambda: _LAST_SOLVE * self._scales)
        rtol = min(self._rtol, _NEWTON_FORCING) if self._linearised else self._rtol
        # Much of the update will be taken back, and the errors of a solve must stay below the rest.
        if self._allows:
            rtol = max(rtol / (1 + self._stratification.overshoot), self.model.rtol)
        return Accuracy(rtol, lambda: self._scales)

    def _frozen(self, new: State, rate: float, past: Past, iteration: int) -> Balance:
        """The transport equations, with the coefficients and the velocity of this iterate."""
        model, transport = self.model, self.model.transport
        self.widen_ramps(new.scalars)
        levels = Levels(new.time, model.motion(new))
        terms = transport.terms(new.time, new.scalars, levels.motion)
        if iteration == 1:
            self._choose_preconditioner(new, rate, terms)
        may_stiffen = transport.reacting and not self._is_stiff and iteration >= _SLOW
        if may_stiffen and is_stiff(model.grid, terms, model.slopes(new), rate):
            self._is_stiff, self._anderson = True, None  # its history is that of another iteration
            model.refresh()
        self._linearised = None
        if self._is_stiff or transport.has_nonlinear_storage:
            self._linearised = Linearised(model, terms, new.scalars, levels, past, self._is_stiff)
            terms = self._linearised.terms
        velocity, rest = new.velocity, list[tuple[float, Array]]()
        if self._allows:
            # This iterate's flow overshoots. So the solve takes the one that is foreseen, and the
            # difference, which vanishes as the iteration converges, carries the iterate itself.
            velocity = (
                self._foreseen if iteration > 1 else self._stratification.relaxed(new.velocity)
            )
            difference, carried = (
                model.flow.advection(new.velocity - velocity),
                np.empty_like(self._load),
            )
            for field, out in zip(new.scalars, carried, strict=True):
                difference.apply(field, out)
            rest.append((-1.0, carried))
        advection = self._advection or model.flow.advection(velocity)
        operator = transport.operator(terms, rate, advection)
        return Balance(terms, operator, transport.load(terms, past, self._load, rest), levels)

    def _keeps_amounts(self, new: State, balance: Balance, past: Past) -> bool:
        """A scalar may hardly change where its amount still does."""
        model, last, levels = self.model, self._linearised, balance.levels
        restore_amounts(model, balance, new.scalars, self._is_stiff)
        if last is None or last.is_exact:
            return True
        terms = model.transport.terms(new.time, new.scalars, levels.motion)
        later = Linearised(model, terms, new.scalars, levels, past, self._is_stiff)
        return last.settle(later, new.scalars, self._scales)

    def _carried(self, new: State, weights: Weights) -> list[tuple[float, list[float]]]:
        return [(1.0, self._rates.carried(new))]

    def _complete(self, new: State, weights: Weights) -> None:
        """The iteration has found the flow too."""
        new.carried = []

    def _groups(self) -> list[list[int]]:
        """The scalars that are solved for together. Cross diffusion alone does not join them."""
        count = len(self.latest.scalars)
        if self._settings.preconditioner == "block" and count:
            return [list(range(count))]
        return coupled_groups(count, self._linearised.couplings if self._linearised else ())

    def _has_settled(self, new: State, flow: FlowTerms, rate: float, iteration: int) -> bool:
        """Whether each scalar and the velocity changed by less than the tolerance of its scale."""
        model, grid, count = self.model, self.model.grid, len(new.scalars)
        tolerance = self._settings.tolerance
        before, linearised = self._previous, self._linearised
        self._is_limited = bool(
            linearised and linearised.limit(new.scalars, model.scales(tolerance, new.scalars))
        )
        pairs = zip((*new.scalars, *new.velocity), (*before.scalars, *before.velocity), strict=True)
        sums: list[list[Term]] = [[(a,), (-1.0, b)] for a, b in pairs]
        found = grid.norms_of(sums + [[(u,)] for u in new.velocity if iteration <= 2]).tolist()
        changes, speeds = found[: len(sums)], found[len(sums) :]
        if not math.isfinite(sum(changes)):
            raise SolverError("the Picard iteration gave values that are not finite (NaN)")
        rounding = self.stiff_rounding(new, rate) if self._is_stiff else 1.0
        self._scales = model.scales(tolerance / rounding, new.scalars)
        if iteration <= 2:  # a scalar that starts from rest has a scale only now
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
        return bool(self._change <= tolerance) and not self._is_limited

    def _next_iterate(self, new: State) -> None:
        grid = self.model.grid
        # Newton's method on a nonlinear term changes the iteration each time, and needs no help.
        is_curved = self._linearised and not self._linearised.is_exact
        is_newton = is_curved and (self._is_limited or self._change > _FAR)
        if self._is_limited:
            self.model.refresh()
        if self._allows:
            updates = new.scalars - self._previous.scalars
            self._foreseen: Array = new.velocity + self._stratification.correct(updates)
            np.add(self._previous.scalars, updates, out=new.scalars)
        if self._accelerated and len(new.scalars) and not is_newton:
            if self._anderson is None:
                weights = np.divide(
                    1, self._scales, out=np.zeros(len(new.scalars)), where=self._scales > 0
                )
                self._anderson = Anderson(
                    grid.comm,
                    np.multiply.outer(weights, self._roots),
                    _LONG_MEMORY if self._allows else _MEMORY,
                )
            self._anderson.improve(new.scalars - self._previous.scalars, new.scalars)
        else:
            self._anderson = None
        np.copyto(self._previous.fields, new.fields)
