"""Amounts that neither walls nor sources can change. The steady equations leave them free."""

from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.case.names import NORMAL_SPEED
from parspec.case.typical import typical_flow
from parspec.linear.blocks import coupled_groups
from parspec.model.model import Model
from parspec.parallel.collective import agreed, total
from parspec.physics.equation import Terms
from parspec.system.unknowns import Unknowns

#: Sources cancel if, as unit vectors, a combination of them has a square below this.
_CANCELLED = 1e-13
#: The sources are compared at this many random states near the given one.
_TRIALS = 2


class Amount(NamedTuple):
    """Σ_i weights_i · mean(the stored amount of scalar i), which is to stay at `value`."""

    weights: Array
    #: For each scalar, the value from which a capacity that depends on it counts its amount.
    data: Array
    value: float = 0.0

    @property
    def members(self) -> list[int]:
        return np.flatnonzero(self.weights).tolist()

    def excess(self, model: Model, scalars: Array) -> float:
        def held(i: int) -> Array:
            storage = model.transport.equations[i].storage
            if storage.is_nonlinear and storage.has_amount:
                return storage.amount(0.0, scalars, self.data[i])
            return storage.capacity(0.0, scalars) * scalars[i]

        return model.grid.mean(sum(self.weights[i] * held(i) for i in self.members)) - self.value


class Level:
    """A conserved amount is steady at any level. A uniform sink, which takes its excess away at
    some rate, picks the given one.
    """

    def __init__(
        self, model: Model, unknowns: Unknowns, amount: Amount, terms: list[Terms], rate: float
    ) -> None:
        self._model, self._scalars, self._amount = model, unknowns.scalars, amount
        self.sink = np.zeros((unknowns.count, *model.grid.shape))
        for i in amount.members:
            share = 1 / (
                len(amount.members) * amount.weights[i] * model.grid.mean(terms[i].capacity)
            )
            self.sink[self._scalars][i] = rate * share * terms[i].capacity

    def excess(self, fields: Array) -> float:
        return self._amount.excess(self._model, fields[self._scalars])

    def slopes(self, fields: Array) -> Array:
        grid, slopes = self._model.grid, np.zeros(self.sink.shape)
        for i in self._amount.members:
            storage = self._model.transport.equations[i].storage
            for j, slope in {i: storage.capacity, **storage.cross}.items():
                slopes[self._scalars][j] += self._amount.weights[i] * slope(
                    0.0, fields[self._scalars]
                )
        return slopes * (grid.weights / grid.volume)


def taken_up(terms: list[Terms], i: int, changes: Array) -> Array:
    """The change of the amount of scalar i at each node, for small changes of the scalars."""
    slopes = {i: terms[i].capacity, **terms[i].cross_capacity}
    return np.asarray(sum(slope * changes[j] for j, slope in slopes.items()))


def stored(model: Model, terms: list[Terms], weights: Array, changes: Array) -> float:
    """The change of an `Amount`, for small changes of the scalars."""
    parts = (weights[i] * taken_up(terms, i, changes) for i in np.flatnonzero(weights).tolist())
    return model.grid.mean(sum(parts))


def largest_stored(model: Model, terms: list[Terms], weights: Array, changes: Array) -> float:
    """The same if nothing cancelled."""
    parts = (abs(weights[i] * terms[i].capacity * changes[i]) for i in np.flatnonzero(weights))
    return model.grid.mean(sum(parts))


def conserved_weights(model: Model, scalars: Array) -> list[Array]:
    """One scalar whose supply is fixed, or several whose sources only move it between them."""
    grid, equations = model.grid, model.transport.equations
    terms = model.transport.terms(0.0, scalars, None)
    known = {*typical_flow(model.case), NORMAL_SPEED}
    closed = [
        i
        for i, (equation, own) in enumerate(zip(equations, terms, strict=True))
        if not (equation.fixed.anywhere or any(equation.entering))
        and not grid.extremes([*own.transfer.values(), *own.reaction.values()])[1].any()
        and not any(c.follows for c in equation.transfer.values())
        and not any(inlet.rate.is_nonlinear for inlet in equation.entering.values())
        and all(set(c.follows) <= known for c in equation.coefficients())
        and not any(i in supply.slopes_taken for supply in equation.supplies)
    ]
    responses = _responses(model, scalars, closed)
    sizes = np.sqrt(responses.diagonal())
    found = [np.eye(len(scalars))[i] for i, size in zip(closed, sizes, strict=True) if not size]
    linked = [(a, b) for a, b in np.argwhere(responses)]
    for group in (group for group in coupled_groups(len(closed), linked) if len(group) > 1):
        cosines = responses[np.ix_(group, group)] / np.outer(sizes[group], sizes[group])
        squares, vectors = agreed(grid.comm, np.linalg.eigh(cosines))
        for vector in vectors.T[squares < _CANCELLED]:
            found.append(np.zeros(len(scalars)))
            found[-1][np.take(closed, group)] = (
                np.where(abs(vector) > 1e-6, vector, 0) / sizes[group]
            )
    return found


def _responses(model: Model, scalars: Array, closed: list[int]) -> Array:
    """The inner products of how the sources and wall fluxes of some scalars respond to a change."""
    grid, equations = model.grid, model.transport.equations
    scales = model.scales_with(scalars)
    products, motion = np.zeros((len(closed), len(closed))), None
    if closed and model.transport.follows_flow:  # any flow will show whether sources cancel
        stirred = model.new_state()
        stirred.velocity[...] = [grid.noise(-1 - a) for a in range(grid.dimension)]
        stirred.scalars[...], stirred.pressure[...] = scalars, typical_flow(model.case)["p"]
        motion = model.fluid.motion(stirred)
    supplies = [[equations[i].source, *equations[i].flux.values()] for i in closed]
    for trial in range(_TRIALS * any(c.depends for own in supplies for c in own)):
        # Upwards, since many formulas hold only for a concentration that is not negative.
        moves = [
            (scale or 1) * (1 + grid.noise(trial + _TRIALS * j)) for j, scale in enumerate(scales())
        ]
        state, changes = scalars + np.multiply(1e-2, moves), np.zeros((len(closed), *grid.shape))
        for own, change in zip(supplies, changes, strict=True):
            for supply in own:
                for j, slope in supply.slopes(0.0, state, motion, scales, exactly=True).items():
                    if supply.face:
                        grid.add_flux(supply.face, slope * grid.on(supply.face, moves[j]), change)
                    else:
                        change += slope * moves[j]
        flat = changes.reshape(len(closed), -1)
        products += total(grid.comm, flat @ flat.T)
    return products


def conserved_amounts(model: Model, scalars: Array) -> list[Amount]:
    """With the values that they have in `scalars`."""
    data = np.array([model.grid.mean(field) for field in scalars])
    amounts = [Amount(weights, data) for weights in conserved_weights(model, scalars)]
    return [own._replace(value=own.excess(model, scalars)) for own in amounts]
