"""What a field split needs for stable stratification.

A change δf of the scalars pushes the fluid by b δf, with b = ∂force/∂f. The flow v that follows
carries the stratification g = ∇f, and so undoes the change, at a rate of up to K b·g / capacity.
A split that leaves this flow out overshoots by that rate times the step. With m for the other terms
of a scalar's equation, its update δ₀ is therefore replaced by

    δ = δ₀ − g·v / m,    where    (1/K + b g / m) v + ∇p = b δ₀,    ∇·v = 0

With b, g, K and m in their means over each level, v is a direct solve.
"""

import numpy as np

from parspec.arrays import Array, Value
from parspec.equations.term import Role
from parspec.grid.pointwise import combine, is_zero, summed
from parspec.linear.direct import DirectSolver
from parspec.linear.operator import Operator, Row
from parspec.parallel.collective import agreed
from parspec.system.jacobian import Jacobian

#: Below this overshoot, GMRES converges well enough on its own.
_WEAK = 0.5


class Stratification:
    """All is worked out in the box, whose planes are the layers."""

    def __init__(self, jacobian: Jacobian, scalars: Operator) -> None:
        """`scalars` is the operator, in the box, that gives δ₀."""
        self._unknowns = unknowns = jacobian.unknowns
        self._box, self._scalars = unknowns.box, scalars
        #: By how many times itself the flow undoes a change. It is 0 while that is negligible.
        self.overshoot = 0.0
        for p in unknowns.of(Role.PRESSURE):
            rows = jacobian.condensed.operator.coefficients
            for a in range(self._box.dimension):
                pushes = {j: c for (j, trial), c in rows.get((p, 1 + a), {}).items() if not trial}
                if pushes := {j: pushes[j] for j in unknowns.of(Role.SCALAR) if j in pushes}:
                    self._examine(jacobian, p, a, pushes)

    def _profile(self, a: int, value: Value) -> Array:
        return self._box.whole_profile(a, value)

    def _examine(self, jacobian: Jacobian, p: int, a: int, pushes: dict[int, Value]) -> None:
        """`pushes` are −K b along an axis, by scalar."""
        unknowns, box, rows = self._unknowns, self._box, jacobian.condensed.operator.coefficients
        mobilities = [rows[p, 1 + b][p, 1 + b] for b in range(box.dimension)]
        upward, responses = self._profile(a, mobilities[a]), dict[int, tuple[Array, Array]]()
        for j, push in pushes.items():
            by_speed, i = jacobian.by_place[None].get((j, 0), {}), j - unknowns.scalars.start
            slopes = (by_speed.get((k, 0), 0.0) for k in unknowns.of(Role.VELOCITY))
            pairs = zip(unknowns.grid.tangent(a), slopes, strict=False)
            gradient = self._profile(
                a, summed([own for own in pairs if not any(map(is_zero, own))])
            )
            # Wherever diffusion outweighs it for the finest waves, GMRES soon finds the few others.
            row = self._scalars.rows[i]
            holding = self._profile(a, row.mass + row.diffusion[i][a] * box.finest**2)
            push = np.divide(-self._profile(a, push), upward, out=0 * upward, where=upward > 0)
            stable = gradient * (push * gradient > 0)
            responses[i] = push, np.divide(stable, holding, out=0 * upward, where=holding > 0)
        feedback = upward * sum(push * response for push, response in responses.values())
        if (overshoot := box.largest(feedback)) > max(self.overshoot, _WEAK):
            across = [self._profile(a, own) for own in mobilities]
            across[a] = upward / (1 + feedback)
            mass = max(box.mean(np.zeros(box.shape) + jacobian.condensed.gained(p)), 0.0)
            if self._set_up(a, p, *agreed(box.comm, (responses, across, mass))):
                self.overshoot = overshoot

    def _set_up(
        self,
        a: int,
        p: int,
        responses: dict[int, tuple[Array, Array]],
        mobilities: list[Array],
        mass: float,
    ) -> bool:
        box, walls = self._box, self._unknowns.each[p].fixed

        def spread(profile: Array) -> Value:
            is_uniform = box.axes[a].periodic or box.holes
            return float(profile.mean()) if is_uniform else box.spread(a, profile)

        # Across the layers, all axes must have one profile.
        first = mobilities[a - 1]
        along = [
            own if b == a else first * (own.sum() / first.sum()) for b, own in enumerate(mobilities)
        ]
        row, solver = (
            Row(walls.whole_faces, mass, {0: list(map(spread, along))}),
            DirectSolver(box, 1),
        )
        if is_separable := solver.set_operator(Operator(box, [row])):
            self._axis, self._solver, self._mobility = a, solver, row.diffusion[0][a]
            self._responses = {i: (spread(b), spread(g)) for i, (b, g) in responses.items()}
        return is_separable

    def correct(self, updates: Array) -> None:
        """Replace δ₀ by δ."""
        box, a, mobility = self._box, self._axis, self._mobility
        with box.scratch(3) as (flow, work, pressure):
            combine(
                flow, [(mobility, push, updates[i]) for i, (push, _) in self._responses.items()]
            )
            self._solver.apply(box.adjoint(a, flow, work)[None], pressure[None])
            combine(flow, [(flow,), (-1.0, mobility, box.derivative(a, pressure, work))])
            for i, (_, response) in self._responses.items():
                carried = box.gather_scatter.average(combine(work, [(response, flow)]))
                self._scalars.rows[i].fixed.put(carried, 0.0)
                updates[i] -= carried
