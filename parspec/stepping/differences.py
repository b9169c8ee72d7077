"""How far a new state lies from the extrapolations of earlier ones, and what that tells."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.water_table import TRACE
from parspec.grid.pointwise import Term, combine
from parspec.model.model import Model
from parspec.physics.state import State

#: The size of a field where it is large is at least this part of its largest value.
_OF_PEAK = 0.1
#: A capacity below this part of the typical one is none.
_FLAT = 10 * TRACE
#: Water is shallow below this part of its largest depth.
_SHALLOW = 0.05


class Size(NamedTuple):
    """Of a field f, once the reductions have settled."""

    #: The means of f² and of |f|, and the largest |f|.
    means: list[float]
    peak: list[float]

    @property
    def rms(self) -> float:
        return math.sqrt(self.means[0])

    @property
    def local(self) -> float:
        """The mean of |f|, weighted by |f| itself. Rock in which f is 0 does not count in it."""
        squares, magnitudes = self.means
        return max(squares / (magnitudes or 1), _OF_PEAK * self.peak[0])


class Measure:
    """Takes the sizes of sums of fields. The nodes that a wall fixes have no error of their own."""

    def __init__(self, model: Model) -> None:
        self._grid, count = model.grid, len(model.case.scalars)
        self._walls = [*(e.dirichlet for e in model.transport.equations), model.fluid.pressure]
        #: Without storage, the pressure makes no error of its own either.
        self._weights = {}
        if not isinstance(storage := model.fluid.storage, float):
            self._weights[count] = self._grid.weights * (storage / (self._grid.mean(storage) or 1))
        self._in_water = [own for own in model.transport.equations if own.storage.is_water]
        self._fluid, self._masks = model.fluid, dict[int, Value]()

    def follow_storage(self, states: Sequence[State]) -> None:
        """Nor does it where a nonlinear amount is flat in any of these states. And a scalar counts
        the less where it has next to no water.
        """
        for own in self._in_water:
            waters = np.min(
                [own.capacity.at(0.0, {"p": state.pressure}) for state in states], axis=0
            )
            self._masks[own.index] = np.minimum(waters / (_SHALLOW * self._grid.largest(waters)), 1)
        if self._fluid.stored:
            least = _FLAT * self._fluid.storage
            stores = [self._fluid.capacity(own.pressure) > least for own in states]
            self._masks[len(self._walls) - 1] = 1.0 * np.all(stores, axis=0)

    def free(self, field: int, terms: list[Term], out: Array) -> Array:
        combine(out, terms)
        if field < len(self._walls):
            self._walls[field].fixed.put(out, 0.0)
        return out

    def ask(self, field: int, terms: list[Term], may_differ_on_walls: bool = False) -> Size:
        """It waits to be reduced."""
        grid, weights = self._grid, self._weights.get(field, self._grid.weights)
        terms = [(self._masks[field], *term) for term in terms] if field in self._masks else terms
        if field < len(self._walls) and (may_differ_on_walls or not self._walls[field].is_steady):
            with grid.scratch(1) as (out,):
                asked = grid.batch.ask([(self.free(field, terms, out),)], weights)
                asked()  # before the field is given back
        else:
            asked = grid.batch.ask(terms, weights)
        size = Size([], [])

        def hand_in() -> None:
            found = asked()
            size.means.extend((found.squares / grid.volume, found.magnitudes / grid.volume))
            # A viscous sweep leaves spikes in the velocity, which are no errors of the step.
            size.peak.append(max(found.high, -found.low, 0.0) * (field < len(self._walls)))
            grid.reductions.total(size.means)
            grid.reductions.largest(size.peak)

        grid.reductions.later(hand_in)
        return size

    def local(self, sizes: Sequence[Size]) -> Array:
        self._grid.reductions.settle()
        return np.array([size.local for size in sizes])
