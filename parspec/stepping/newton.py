"""Newton's method on the terms at each node: a nonlinear amount, and stiff sources and wall fluxes.

At a node they add up to a rising function G of the node's own scalar. A linear solve asks for the
change g δ of G, where g is its slope. If G turns out to change far more, as on entering a peak of
latent heat, the update is cut back to where G has changed by g δ. That is Newton's method in the
amount where S is steep, and in the scalar where it is flat, so it passes kinks and peaks.
"""

from collections.abc import Callable

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.pointwise import Term, combine
from parspec.parallel.collective import total
from parspec.physics.equation import Equation, Terms
from parspec.physics.model import Model
from parspec.physics.scales import ROUNDING
from parspec.physics.state import Past
from parspec.physics.stiffness import Slopes, linearised, slopes_of
from parspec.physics.transport import Levels

#: An update is cut back if G changes by this many times what was asked for, until it does not.
_OVERSHOT = 1.5
#: Each round tries so many points, and so narrows the place by that factor.
_POINTS, _ROUNDS = 8, 17


class Linearised:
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
        scales, slopes = model.scales_with(about), Slopes({}, {})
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

    def settle(self, later: "Linearised", scalars: Array, scales: Array) -> bool:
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
            allowed = model.rtol * self._rate * self._least_capacity(i) * scales[i]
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

    def _least_capacity(self, i: int) -> float:
        """The harmonic mean, which no peak of the capacity can raise far."""
        return 1 / self._grid.mean(1 / self._plain[i].capacity)

    def limit(self, scalars: Array, scales: Array) -> bool:
        """Cut the update from this iterate back where it overshoots. Returns whether it did."""
        is_limited = False
        for i, equation in enumerate(self._model.transport.equations):
            supplies = equation.supplies if self.with_supplies else []
            is_curved = equation.storage.is_nonlinear or any(
                supply.bends_in(i) for supply in supplies
            )
            if is_curved:
                least = self._model.rtol * self._rate * self._least_capacity(i) * scales[i]
                parts = self._parts_to_take(equation, scalars[i] - self.about[i], least)
                if self._grid.largest(-parts) > -1:
                    self._grid.gather_scatter.least(parts)
                    scalars[i] += (parts - 1) * (scalars[i] - self.about[i])
                    is_limited = True
        return is_limited

    def _parts_to_take(self, equation: Equation, update: Array, least: float) -> Array:
        """Of the update at each node. An excess of G below `least` is no reason to cut it."""
        rise, start, update = (
            self._rise(equation),
            self.about[equation.index].ravel(),
            update.ravel(),
        )
        asked = _OVERSHOT * self._slope(equation).ravel() * abs(update) + least

        def excess(nodes: Array, parts: Value) -> Array:
            change = rise(nodes, start[nodes], start[nodes] + parts * update[nodes])
            return np.nan_to_num(change * np.sign(update[nodes]) / asked[nodes], nan=np.inf)

        parts, nodes = np.ones(update.size), np.arange(update.size)
        nodes = nodes[excess(nodes, 1.0) > 1]
        low, high = np.zeros(len(nodes)), np.ones(len(nodes))
        for _ in range(_ROUNDS):
            if not nodes.size:
                break
            tried = low + np.outer(np.arange(1, _POINTS + 1) / _POINTS, high - low)
            found = excess(np.tile(nodes, _POINTS), tried.ravel()).reshape(tried.shape)
            found[-1] = np.inf
            first, each = np.argmax(found >= 1 / _OVERSHOT, axis=0), np.arange(len(nodes))
            low, high = tried[first, each] - (high - low) / _POINTS, tried[first, each]
            parts[nodes], goes_on = high, found[first, each] > 1
            nodes, low, high = nodes[goes_on], low[goes_on], high[goes_on]
        return parts.reshape(self._grid.shape)

    def _slope(self, equation: Equation) -> Array:
        """g at each node."""
        grid, i = self._grid, equation.index
        row, slope = equation.row(self.terms[i], self._rate), np.zeros(self._grid.shape)
        slope += row.mass + row.reaction.get(i, 0.0)
        for face, transfer in row.transfer.items():
            grid.add_flux(face, transfer, slope)
        return slope

    def _rise(self, equation: Equation) -> Callable[[Array, Array, Array], Array]:
        """For some nodes, and two values of the scalar at each: the change of G between them."""
        grid, i, (time, motion, *_) = self._grid, equation.index, self._levels
        stored, curves = equation.storage.along(time, self.about), []
        for supply in equation.supplies if self.with_supplies else ():
            face, weight = supply.face, np.zeros(grid.shape)
            if face:
                grid.add_flux(face, 1.0, weight)
            if i in supply.depends and (weight.any() or not face):
                is_transfer = bool(face and supply is equation.transfer.get(face))
                weights = weight.ravel() if face else np.ones(grid.size)
                curves.append((supply.curve(i, time, self.about, motion), weights, is_transfer))

        def rise(nodes: Array, start: Array, end: Array) -> Array:
            change = self._rate * stored(nodes, start, end)
            for curve, weights, is_transfer in curves:
                before, after = curve(nodes, ends := np.array([start, end])) * (
                    -ends if is_transfer else 1
                )
                change -= np.where(weights[nodes] > 0, weights[nodes] * (after - before), 0)
            return change

        return rise
