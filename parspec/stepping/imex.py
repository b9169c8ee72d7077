"""`imex2` and `imex3`: BDF with implicit diffusion, and advection extrapolated from earlier states.

    rate · stored − past − ∇·(λ ∇f) = source − Σ_k e_k (u·∇f)_k

Coefficients that depend on the scalars take the extrapolated fields, and so do sources unless they
are stiff. The flow is solved last, with the buoyancy of the new scalars, so it is as accurate as
they are. Variable coefficients are solved for only as well as the step's own error warrants.

Where wells or walls change their rates, earlier flows would not carry just what these bring. The
flow is then solved first too, and carries the extrapolated scalars.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from parspec.arrays import Array
from parspec.case.sections.time import STABLE_CFL
from parspec.equations.catalogue import unsegregated_terms
from parspec.errors import InputError, SolverError
from parspec.grid.pointwise import Term, aligned
from parspec.linear.blocks import coupled_groups
from parspec.linear.operator import Operator
from parspec.linear.separable import plan_for
from parspec.linear.solver import Accuracy
from parspec.model.model import Model
from parspec.nonlinear.conservation import restore_amounts
from parspec.parallel.progress import PROGRESS
from parspec.physics.equation import Terms
from parspec.physics.gradients import Gradients
from parspec.physics.scales import relative
from parspec.physics.state import Past, State
from parspec.physics.transport import Balance, Levels
from parspec.stepping.nodal import NodalTerms
from parspec.stepping.scheme import Scheme, Step, Weights, weights_for
from parspec.stepping.stabilisation import REVIEW_EVERY, Status

if TYPE_CHECKING:
    from parspec.nonlinear.flow_step import FlowSteps

#: Extrapolated cross terms are stable while the eigenvalues of (the rest of λ)⁻¹ (their part of λ)
#: lie between −1 and 1/3, or within 1/3 of zero. This keeps a margin.
_MOST_LAGGED = 0.3
#: By order: a split solve may leave this part of the step's own error in a scalar. The guess of
#: `imex3` could make it unstable, which below 1/2⁴ cannot pass for the step's error. So a split of
#: `imex2` that is held to less than that takes the same guess.
_SCALAR_SHARE = {2: 0.6, 3: 0.05}
#: And in the velocity, this part of what extrapolating it would leave. The benchmark `variable`
#: shows that the scalars then err by under half of the step's error.
_FLOW_SHARE = {2: 1.0, 3: 0.1}
#: The first of the given steps of `imex3` is halved so often, which hides its error of first order.
_HALVINGS = 8


class Imex(Scheme):
    review_every = REVIEW_EVERY

    def __init__(
        self,
        model: Model,
        states: list[State],
        statuses: list[Status] | None,
        order: int,
        is_controlled: bool,
        flow: "FlowSteps | None" = None,
    ) -> None:
        """`flow` solves for a general one."""
        self._flow = flow
        self.model, transport, first = model, model.transport, states[0]
        self.order, self._is_controlled = order, is_controlled
        if names := unsegregated_terms(model):
            raise InputError(
                f"the IMEX schemes lack the term '{names[0]}', which this case has. "
                'Use time.scheme = "bdf2"'
            )
        operator = transport.operator(model.terms(first, True), 1.0, None).boxed
        self._groups = self._order_of_solves(operator)
        turn = {i: k for k, group in enumerate(self._groups) for i in group}
        #: The cross terms that see an extrapolated field.
        self._lagged = [(i, j) for i, j in transport.cross if turn[j] > turn[i]]
        solvers = [model.scalar_solver(group) for group in self._groups]
        for solver, group in zip(solvers, self._groups, strict=True):
            solver.set_operator(operator.block(group))
        self._is_direct = all(solver.is_direct for solver in solvers) and not any(
            c.is_nonlinear
            for e in transport.equations
            for c in (e.capacity, *e.diffusion.values(), *e.tensor.values())
        )
        # One more state tells the error of a step.
        super().__init__(model, states, statuses, order, order + 1)
        fluid, data = model.fluid, [*model.flow_coefficients, *model.fluid.pressure.data.values()]
        #: Whether the fluid's supplies change in time, and whether anything of the flow may jump.
        self._is_pumped = fluid.has_controls or any("t" in c.inputs for c in fluid.coefficients)
        self._may_jump = fluid.stores or any("t" in c.inputs for c in data)
        #: Whether nothing but the kernels touches a field, from advection to the scalars' solves.
        self._is_plain = self._is_direct and not (
            self._is_pumped
            or self._may_jump
            or transport.cross
            or transport.is_nonlinear
            or transport.follows_flow
            or transport.has_inlets
            or any(c.changes for c in transport.coefficients)
        )
        self._advected = aligned((order + 1, *first.scalars.shape))
        self._advected_for: list[tuple[int, float] | None] = [None] * (order + 1)
        self._scalars = slice(len(first.scalars))

    def attempt(self, step_size: float, time: float) -> Step:
        if self.order < 3 or self.latest.step or self._is_controlled:
            return super().attempt(step_size, time)
        start = self.latest
        ramp = Imex(
            self.model,
            [replace(start, fields=start.fields.copy())],
            self.statuses,
            2,
            False,
            self._flow,
        )
        for part in 0.5 ** np.arange(_HALVINGS, -1, -1):
            reached = start.time + float(part) * step_size if part < 1 else time
            ramp.accept(step := ramp.attempt(reached - ramp.latest.time, reached))
        state = replace(step.state, step=1, step_size=step_size)
        return step._replace(state=state, gradients=Gradients(self.model.grid, state))

    def _order_of_solves(self, operator: Operator) -> list[list[int]]:
        """The scalars that are solved for together, in turn.

        Where cross diffusion goes one way, solving in turn is exact. Where it goes both ways
        between scalars with layers or different kinds of wall, no one set of modes serves them. In
        `imex2`, each then sees the later ones extrapolated if that is stable.
        """
        transport, groups = self.model.transport, []
        if self.model.case.solver.preconditioner == "block" and operator.count:
            return [list(range(operator.count))]
        for group in coupled_groups(operator.count, transport.cross):
            block, rows = operator.block(group), [transport.equations[i] for i in group]
            is_constant = not any(
                row.tensor or c.changes for row in rows for c in row.diffusion.values()
            )
            # What a later scalar's gradient drives through a wall must not lag behind the budget.
            leaks = any(j > row.index for row in rows for j, _ in row.leaks)
            may_lag = self.order == 2 and len(group) > 1 and is_constant and not leaks
            may_lag = may_lag and plan_for(block) is None
            is_lagged = may_lag and _lagging_is_stable(block)
            groups += [[i] for i in group] if is_lagged else [group]
        return groups

    def _advection_of(self, state: State, gradients: Gradients) -> Array:
        """u·∇f, worked out once for each state."""
        slot = state.step % len(self._advected)
        if self._advected_for[slot] != (state.step, state.time):
            self._advected_for[slot] = state.step, state.time
            self._advect(state, self._advected[slot], gradients)
        return self._advected[slot]

    def _advect(self, state: State, out: Array, gradients: Gradients | None) -> None:
        with self.model.grid.fused:
            advection = self.model.flow.advection(state.velocity)
            for i, scalar in enumerate(self.model.case.scalars):
                if scalar.advected:
                    known = gradients.known(i) if gradients and state is gradients.state else ()
                    advection.apply(state.scalars[i], out[i], known)

    def _foresee(self, new: State, weights: Weights) -> list[tuple[float, Array]]:
        """−u·∇f at the new time, as a sum. It also leaves a flow in the state, for the terms."""
        model, count = self.model, self._scalars.stop
        if model.is_frozen:
            self._keep_flow(new)
        elif model.transport.follows_flow or not model.darcy.is_linear:
            has_pressure = model.fluid.has_pressure_terms or model.transport.follows_pressure
            self.extrapolate(new, self.order, slice(count + (not has_pressure), None))
            if has_pressure:
                model.fluid.pressure.fixed.put(new.pressure, model.fluid.pressure.values(new.time))
        self._has_flow = bool(count) and (self._is_pumped or (self._may_jump and self._is_halved))
        if not self._has_flow:
            pairs = zip(weights.extrapolation, self.states, strict=False)
            self._carrying = [(w, state.carried) for w, state in pairs] * bool(
                len(self.latest.carried)
            )
            pairs = zip(weights.extrapolation, self.states, strict=False)
            return [
                (-weight, self._advection_of(state, self._gradients)) for weight, state in pairs
            ]
        self.extrapolate(new, self.order, self._scalars)
        model.transport.impose(new.time, new.scalars)
        self._solve_flow(new, weights, self._latest_allowed_error)
        self._carrying = [(1.0, self._rates.carried(new))]
        slot = (new.step + 1) % len(self._advected)
        self._advected_for[slot] = None
        self._advect(new, self._advected[slot], None)
        return [(-1.0, self._advected[slot])]

    def _lag(self, gradients: Gradients, field: int) -> list[Term]:
        """Of advection, and of the sources. The next step needs the former anyway."""
        new, lags = gradients.state, list[Term]()
        if field >= self._scalars.stop:
            return []
        if self.model.case.scalars[field].advected:
            stacks = (1.0, self._advection_of(new, gradients)), *self._explicit
            lags = [(weight, stack[field]) for weight, stack in stacks]
        for j in (j for i, j in self._lagged_slopes if i == field):
            misses = (-1.0, new.scalars[j]), *self.extrapolated(new.step_size, self.order, j)
            lags += [(self._lagged_slopes[field, j], *term) for term in misses]
        inverse = 1 / self._terms[field].capacity
        return [(inverse, *term) for term in lags]

    def _solve(self, new: State, weights: Weights, past: Past) -> tuple[Balance, int]:
        with self.model.grid.fused.only_if(self._is_plain):
            return self._solve_scalars(new, weights, past)

    def _solve_scalars(self, new: State, weights: Weights, past: Past) -> tuple[Balance, int]:
        model, transport = self.model, self.model.transport
        self._explicit = self._foresee(new, weights)
        if transport.is_nonlinear or transport.has_inlets or self._lagged or not self._is_direct:
            self.extrapolate(new, self.order, self._scalars)
            transport.impose(new.time, new.scalars)
        is_stiff = self.has_stiff_supplies(new, weights.rate)
        is_kept = transport.reacting or transport.has_inlets or transport.follows_flow
        guess = new.scalars.copy() if is_kept else None
        levels = Levels(new.time, model.motion(new), None if is_stiff else guess, guess)
        if is_stiff or transport.has_nonlinear_storage:
            return self._solve_nonlinear(new, levels, is_stiff, weights, past)
        terms = transport.terms(new.time, new.scalars, levels.motion, explicit=True)
        lagged = {j: new.scalars[j].copy() for _, j in self._lagged}
        balance = self._solve_linear(new, terms, levels, self._groups, weights, past, not lagged)
        # So that the wall fluxes balance the equation that was solved:
        for i, j in self._lagged:
            balance.operator.add_block(i, j, new.scalars[j] - lagged[j], balance.load[i])
        return balance, 0

    def _carried(self, new: State, weights: Weights) -> list[tuple[float, Array]]:
        return self._carrying

    def _complete(self, new: State, weights: Weights) -> None:
        is_known = self._has_flow and not (self.driving or self.model.fluid.has_controls)
        if not (self.model.is_frozen or is_known):
            self._solve_flow(new, weights, partial(self._flow_allowed_error, new, self.states))
        new.carried = self._rates.carried(new)
        self._advected_for[new.step % len(self._advected)] = None

    def _solve_flow(self, new: State, weights: Weights, allowed_error: Callable[[], float]) -> None:
        model = self.model
        if self._flow:
            self.extrapolate(new, self.order, slice(self._scalars.stop, None))
            self._flow.solve_flow(new, list(zip(weights.past, self.states, strict=False)))
            return
        if model.darcy.viscosity and model.fluid.has_pressure_terms:  # a sweep lags it
            self.extrapolate(new, self.order, self._scalars.stop)
        elif not model.flow.is_direct:  # from two states: more would make a split unstable
            self.extrapolate(new, 2, self._scalars.stop)
        if model.darcy.viscosity:
            self.extrapolate(new, self.order, slice(len(new.names), None))
        # The initial state may disagree with its walls, and is no part of a good guess.
        is_guess = len(self.states) >= self.order and new.step > self.order
        is_guess = is_guess and not (self._is_halved or model.case.solver.converged)
        extrapolation = list(zip(weights.extrapolation, self.states, strict=False)) * is_guess
        model.flow.solve_for(
            new, weights.rate, self._past_flow, model.rtol, allowed_error, extrapolation
        )

    def advecting(self, new: State) -> State:
        return new if self._has_flow else self.latest

    def is_too_long(self, courant: float) -> bool:
        return not self._is_controlled and courant > STABLE_CFL[f"imex{self.order}"]

    def _misses(self, new: State, earlier: list[State], fields: list[int]) -> Array:
        """The root mean square of each field's distance from its extrapolation."""
        steps = new.step_size, *(state.step_size for state in earlier[:-1])
        pairs = list(zip([-1.0, *weights_for(steps).extrapolation], [new, *earlier], strict=True))
        sizes = [
            self.measure.ask(i, [(w, state.fields[i]) for w, state in pairs], not earlier[-1].step)
            for i in fields
        ]
        self.model.grid.reductions.settle()
        return np.array([size.rms for size in sizes])

    def _flow_allowed_error(self, new: State, earlier: list[State]) -> float:
        """How far the scalars that drive the flow are from their extrapolation, in their scales."""
        if len(earlier) < self.order or self._is_halved or not self.driving:
            return 0.0
        errors = self._misses(new, earlier[: self.order], self.driving)
        scales = self.model.scales(self.model.case.solver.tolerance)[self.driving]
        return _FLOW_SHARE[self.order] * float(relative(errors, np.maximum(scales, errors)).max())

    def _latest_allowed_error(self) -> float:
        return self._flow_allowed_error(self.latest, self.states[1:])

    def _scalar_allowed_error(self, new: State, group: list[int]) -> Array:
        model = self.model
        least = model.rtol * model.scales(model.rtol)[group]
        if len(self.states) <= self.order:
            return least
        return np.maximum(least, _SCALAR_SHARE[self.order] * self._misses(new, self.states, group))

    def _solve_linear(
        self,
        new: State,
        terms: list[Terms],
        levels: Levels,
        groups: list[list[int]],
        weights: Weights,
        past: Past,
        may_split: bool,
    ) -> Balance:
        model, transport = self.model, self.model.transport
        operator = transport.operator(terms, weights.rate, None)
        load = transport.load(terms, past, self._load, self._explicit)
        balance = Balance(terms, operator, load, levels)
        accuracy = Accuracy(model.rtol, model.scales_with(self.latest.scalars))
        defects: dict[int, Array] = {}
        for group in groups:
            allowed_error = partial(self._scalar_allowed_error, new, group) if may_split else None
            closer = partial(self.extrapolate, new, 3, slice(group[0], group[-1] + 1))
            is_smooth = self.order == 2 and len(self.states) > 2 and not self._is_starting
            defects |= model.solve_scalars(
                group, balance, new, accuracy, allowed_error, closer if is_smooth else None
            )
        return balance._replace(defects=defects) if defects else balance

    def _solve_nonlinear(
        self, new: State, levels: Levels, is_stiff: bool, weights: Weights, past: Past
    ) -> tuple[Balance, int]:
        """Newton's method on the amounts, and on the supplies if they are stiff. All else keeps
        its extrapolated value. Linear supplies take one solve.
        """
        model, transport, settings = self.model, self.model.transport, self.model.case.solver
        renewed = {c for e in transport.equations for c in (e.capacity, *e.storage.cross.values())}
        renewed.update(transport.reacting if is_stiff else ())
        kept = transport.values(new.time, new.scalars, levels.motion, left_out=renewed)
        if is_stiff and not all(supply.is_linear for supply in transport.reacting):
            # An extrapolation overshoots what a stiff source has just used up.
            np.copyto(new.scalars, self.latest.scalars)
            transport.impose(new.time, new.scalars)

        def linearised() -> NodalTerms:
            model.widen_ramps(new.scalars)
            values = transport.values(new.time, new.scalars, levels.motion, kept)
            terms = transport.terms_of(values, levels.replaced)
            return NodalTerms(model, terms, new.scalars, levels, past, is_stiff)

        iterate, count = linearised(), len(new.scalars)
        groups = coupled_groups(count, [*transport.cross, *iterate.couplings])
        groups = [list(range(count))] if settings.preconditioner == "block" else groups
        for iteration in range(1, settings.max_iterations + 1):
            balance = self._solve_linear(new, iterate.terms, levels, groups, weights, past, False)
            scales = model.scales(settings.tolerance, new.scalars)
            is_limited = iterate.limit(new.scalars, scales)
            if not (is_limited or all(model.scalar_solver(group).is_direct for group in groups)):
                restore_amounts(model, balance, new.scalars, is_stiff)
            if iterate.is_exact:
                return balance, 0
            last, iterate = iterate, linearised()
            if not is_limited and last.settle(iterate, new.scalars, scales):
                return balance, iteration
            if is_limited:
                model.refresh()
            PROGRESS.beat(f"iteration {iteration} on the amounts and the stiff sources")
        raise SolverError(
            f"Newton's method on the amounts and the stiff sources did not converge in "
            f"{iteration} iterations (solver.max_iterations)"
        )


def _lagging_is_stable(block: Operator) -> bool:
    """Only where it would make the solves direct."""
    count = range(block.count)
    if not all(plan_for(block.block([i])) is not None for i in count):
        return False
    parts = np.broadcast_arrays(
        *(row.diffusion.get(j, [0.0])[0] for row in block.rows for j in count)
    )
    matrix = np.stack(parts, axis=-1).reshape(-1, block.count, block.count)
    is_stable = matrix.diagonal(axis1=1, axis2=2).all()
    if is_stable:
        roots = np.linalg.eigvals(np.linalg.solve(np.tril(matrix), np.triu(matrix, 1)))
        is_damped = (roots.imag == 0) & (roots.real > -1) & (roots.real <= 0)
        is_stable = np.all(is_damped | (abs(roots) < _MOST_LAGGED))
    return not block.grid.largest(float(not is_stable))
