"""A coefficient as a function of one scalar at some nodes, and its integral over that scalar."""

import math
from functools import cached_property

import numpy as np

from parspec.arrays import Array, Value
from parspec.formulas.discontinuities import sharp_arguments, switch_arguments
from parspec.formulas.expression import Formula

#: Nodes that are worked on at a time, so that the temporaries stay in the cache.
_BATCH = 2**13
#: The error that an integral may have, as a part of itself. It adds up in the budgets.
_RTOL = 1e-11
#: Halving an interval so often leaves a rounding error of it.
_MOST_HALVINGS = 52
#: Lobatto's rule of 4 points on [0, 1], and Kronrod's extension to 7 (Gander and Gautschi, 2000).
#: The ends lie just inside, so that a jump at one is seen from the interval's own side.
_POINTS = (
    1
    + np.array(
        [
            -1 + 1e-12,
            -math.sqrt(2 / 3),
            -math.sqrt(0.2),
            0,
            math.sqrt(0.2),
            math.sqrt(2 / 3),
            1 - 1e-12,
        ]
    )
) / 2
_RULES = np.array([[245, 0, 1225, 0, 1225, 0, 245], [77, 432, 625, 672, 625, 432, 77]]) / 2940


class Curve:
    """Nodes are given by their flat indices, and the scalar's values broadcast against those."""

    def __init__(
        self, formula: Formula, shape: tuple[int, ...], places: Array | None = None
    ) -> None:
        """The formula has one variable at most. Its other parts are arrays of that shape: over the
        nodes, or over a face, on which each node has one of the flat `places`.
        """
        self._formula, self._shape, self._places = formula, shape, places

    def __call__(self, nodes: Array, values: Array) -> Array:
        nodes = nodes if self._places is None else self._places.take(nodes)
        return self._at(self._formula, np.unravel_index(nodes, self._shape), values)

    def _at(self, formula: Formula, index: tuple[Array, ...], values: Array) -> Array:
        def evaluated(part: Formula) -> Value:
            if part.function:
                return np.asarray(part.function(*map(evaluated, part.arguments)), float)
            if part.name:
                return values
            is_uniform = isinstance(part.value, float)
            return part.value if is_uniform else np.broadcast_to(part.value, self._shape)[index]

        return np.broadcast_to(evaluated(formula), values.shape)

    def integral(self, nodes: Array, start: Array, end: Array) -> Array:
        """From one value to another at each of the nodes, by adaptive quadrature."""
        found = np.zeros(len(nodes))
        moved = np.flatnonzero(start != end)
        for first in range(0, len(moved), _BATCH):
            own = moved[first : first + _BATCH]
            found[own] = self._integral(
                np.unravel_index(nodes[own], self._shape), start[own], end[own]
            )
        return found

    def _integral(self, index: tuple[Array, ...], a: Array, b: Array) -> Array:
        found, owner = np.zeros(len(a)), np.arange(len(a))

        def at(formula: Formula, values: Array) -> Array:
            return self._at(formula, tuple(along[owner] for along in index), values)

        # No rule would find a narrow peak by chance, so the intervals are first cut at each.
        for argument in self._landmarks:
            before, after = at(argument, np.array([a, b]))
            if (cut := np.flatnonzero(before * after < 0)).size:
                root = a[cut] + (b - a)[cut] * before[cut] / (before - after)[cut]
                a, b, owner = np.append(a, root), np.append(b, b[cut]), np.append(owner, owner[cut])
                b[cut] = root
        for halvings in range(_MOST_HALVINGS + 1):
            rough, fine = _RULES @ at(self._formula, a + np.outer(_POINTS, b - a)) * (b - a)
            whole = found + np.bincount(owner, fine, len(found))
            again = (abs(fine - rough) > _RTOL * abs(whole[owner])) & (halvings < _MOST_HALVINGS)
            if not again.any():
                break
            found += np.bincount(owner, fine * ~again, len(found))
            a, b, owner = a[again], b[again], np.tile(owner[again], 2)
            a, b = np.append(a, (a + b) / 2), np.append((a + b) / 2, b)
        return whole

    @cached_property
    def _landmarks(self) -> list[Formula]:
        """The innermost first, since a secant finds the root of a linear one exactly."""
        factors = [
            f for part in self._formula.parts() if part.name == "Mult" for f in part.arguments
        ]
        found = [*sharp_arguments(self._formula), *switch_arguments(self._formula), *factors]
        return sorted(
            (f for f in dict.fromkeys(found) if f.variables), key=lambda f: len(list(f.parts()))
        )
