"""What an IMEX step takes implicitly at each node: a nonlinear amount, and stiff supplies.

They are linearised about an iterate, which keeps the scalars' solves direct wherever it can.
"""

import numpy as np

from parspec.arrays import Array
from parspec.grid.pointwise import Term, combine
from parspec.model.model import Model
from parspec.nonlinear.limiter import Limiter, is_curved, least_capacity
from parspec.parallel.collective import total
from parspec.physics.equation import Equation, Terms
from parspec.physics.scales import ROUNDING
from parspec.physics.state import Past
from parspec.physics.stiffness import SupplySlopes, linearised, slopes_of
from parspec.physics.transport import Levels


class NodalTerms:
    """The terms about one iterate."""

    def __init__(
        self,
        model: Model,
        terms: list[Terms],
        scalars: Array,
        levels: Levels,
        past: Past,
        with_supplies: bool,
    ) -> None:
        """`terms` have their values at the `scalars`. The supplies may be left as they are."""
        self._model, self._grid, self._levels, self._past = model, model.grid, levels, past
        grid, transport, time = model.grid, model.transport, levels.time
        self.about = about = scalars.copy()
        self.with_supplies, self._rate = with_supplies, sum(weight for weight, _ in past)
        scales, slopes = model.scales_with(about), SupplySlopes({}, {})
        if with_supplies:
            slopes = slopes_of(
                grid, transport, about, lambda c: c.slopes(time, about, levels.motion, scales)
            )
        self._plain = terms
        self.terms, is_whole = linearised(grid, terms, slopes, about)
        for equation, own in zip(transport.equations, self.terms, strict=True):
            if equation.storage.is_nonlinear:
                slopes_of_amount = {equation.index: own.capacity, **own.cross_capacity}
                parts: list[Term] = [(self._rate, c, about[j]) for j, c in slopes_of_amount.items()]
                storing = equation.storage.rate(time, about, past)
                own.past = combine(storing, [(-1.0, storing), *parts])
        #: Each (i, j) for which scalar j acts on scalar i at a node.
        self.couplings = [
            (i, j) for i, own in enumerate(self.terms) for j in (*own.reaction, *own.cross_capacity)
        ]
        is_linear = all(supply.is_linear for supply in transport.reacting)
        #: Whether one solve is enough.
        self.is_exact = (
            is_linear
            and not (transport.has_nonlinear_storage or transport.has_ramps)
            and not grid.largest(float(not is_whole))
        )

    def _local_residual(self, scalars: Array) -> Array:
        """Of the terms that couple no nodes."""
        transport = self._model.transport
        residual = transport.load(self.terms, self._past, np.empty_like(scalars))
        operator = transport.operator(self.terms, self._rate, None)
        for i, row in enumerate(residual):
            for j in operator.columns(i):
                operator.add_local(i, j, -scalars[j], row)
        return operator.clear_fixed(residual)

    def settle(self, later: "NodalTerms", scalars: Array, scales: Array) -> bool:
        """Whether the later iterate, which solves these terms, solves the true ones as well.

        What it misses is an amount, which would add up over the steps. So if it is small enough,
        the `scalars` are shifted to take it up, unless a stiff supply would multiply the shift.
        """
        model, grid = self._model, self._grid
        misfit = later._local_residual(later.about) - self._local_residual(later.about)
        for i, own in enumerate(later.terms):
            # A stiff supply is a small difference of large terms.
            noise = sum(grid.mean(abs(loss * later.about[j])) for j, loss in own.reaction.items())
            for face, transfer in own.transfer.items():
                flux = abs(transfer * grid.on(face, later.about[i]))
                noise += float(total(grid.comm, grid.face_sum(face, flux))) / grid.volume
            allowed = model.rtol * self._rate * self._amount(i, scales)
            noise += self._rate * grid.mean(abs(own.capacity * later.about[i]))
            if not grid.mean(abs(misfit[i])) <= allowed + ROUNDING * noise:
                return False
        for i, equation in enumerate(model.transport.equations):
            is_alone = not (self.with_supplies or equation.fixed.anywhere or equation.storage.cross)
            if is_alone and equation.storage.is_nonlinear:
                scalars[i] += grid.mean(misfit[i]) / (
                    self._rate * grid.mean(later.terms[i].capacity)
                )
        return True

    def limit(self, scalars: Array, scales: Array) -> bool:
        """Cut the update from this iterate back where it overshoots. Returns whether it did."""
        model, is_limited = self._model, False
        limiter = Limiter(model, self.about, self._levels, self._rate, self.with_supplies)
        for i, equation in enumerate(model.transport.equations):
            if is_curved(equation, self.with_supplies):
                update, amount = scalars[i] - self.about[i], self._amount(i, scales)
                if limiter.limit(equation, update, self._slope(equation), amount):
                    scalars[i], is_limited = self.about[i] + update, True
        return is_limited

    def _amount(self, i: int, scales: Array) -> float:
        return least_capacity(self._model, self._plain[i].capacity) * float(scales[i])

    def _slope(self, equation: Equation) -> Array:
        """Of all that acts on a node's own scalar there."""
        grid, i = self._grid, equation.index
        row, slope = equation.row(self.terms[i], self._rate), np.zeros(self._grid.shape)
        slope += row.mass + row.reaction.get(i, 0.0)
        for face, transfer in row.transfer.items():
            grid.add_flux(face, transfer, slope)
        return slope
