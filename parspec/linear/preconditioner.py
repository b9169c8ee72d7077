"""Chooses between the `tensor` and `low-order` preconditioners, and applies the choice."""

import math
from collections.abc import Mapping

from parspec.arrays import Array
from parspec.grid.grid import Grid
from parspec.linear.direct import has_direct_solves
from parspec.linear.low_order import LowOrderInverse, couplings
from parspec.linear.nearest import NearestSeparable
from parspec.linear.operator import Change, Operator
from parspec.linear.scaling import Units
from parspec.linear.tensor import TensorPreconditioner

#: By dimension: how far advection or a reaction may outweigh what `tensor` keeps before low-order
#: is the faster.
_PECLET_LIMIT = {2: 12.0, 3: 100.0}
#: The same for the contrast of λ that `tensor` leaves out.
_CONTRAST_LIMIT = 100.0


def _speed_limit(operator: Operator, parts: Mapping[tuple[int, ...], NearestSeparable]) -> float:
    """The speed from which what `tensor` leaves out of the operator dominates it. It may be 0.

    For a wave of number k, advection outweighs the rest by speed · k / (mass + λ k²). The
    Péclet number is the largest value of that among the waves that fit in the box.
    """
    grid, limit = operator.grid, _PECLET_LIMIT[operator.grid.dimension]
    longest, speed = math.pi / grid.longest_side, math.inf
    members = [(g, part, k, i) for g, part in parts.items() for k, i in enumerate(g)]
    for group, part, k, i in members:
        row, kept = operator.rows[i], part.operator.rows[k]
        along = {
            id(c): (c, mean) for c, mean in zip(row.diffusion[i], kept.diffusion[k], strict=True)
        }
        left_out = [
            c / (mean * part.layers) for c, mean in along.values() if not isinstance(c, float)
        ]
        lows, highs = grid.extremes([row.mass, row.reaction.get(i, 0.0), 1.0, *left_out])
        mass, typical = max(lows[0], 0), grid.mean(kept.diffusion[k][0])
        # A reaction is kept only in the mean, and only among fields that share their modes.
        is_kept = set(row.reaction) <= set(group)
        least = mass + typical * longest**2 + is_kept * max(lows[1], 0)
        if highs[1] > limit * least or highs[2:].max() > _CONTRAST_LIMIT * lows[2:].min():
            return 0.0
        if row.advected and typical:
            wavenumber = max(longest, math.sqrt(mass / typical))
            speed = min(speed, limit * (mass + typical * wavenumber**2) / wavenumber)
    return speed


class Preconditioner:
    """An approximate inverse of an operator, which leaves its fixed nodes at zero."""

    def __init__(self, grid: Grid, prefix: str, choice: str) -> None:
        self._prefix, self._choice = prefix, choice
        self._tensor = TensorPreconditioner(grid)
        self._has_tensor = has_direct_solves(grid)
        self._low_order: LowOrderInverse | None = None
        self.name = ""
        self._operator: Operator | None = None

    def set_operator(self, operator: Operator, units: Units) -> None:
        change, self._operator = operator.change_since(self._operator), operator
        self.name, self._clear_fixed = self._choice, operator.clear_fixed
        if not self._has_tensor or any(row.fixed.is_inside for row in operator.rows):
            self.name = "low-order"
        if self.name != "low-order" and change > Change.ADVECTION:
            self._tensor.set_operator(operator)
            self._speed_limit = _speed_limit(operator, self._tensor.parts)
        if self.name == "auto":
            flow = operator.advection.velocity if operator.advection else 0.0
            (low,), (high,) = operator.grid.extremes([flow])
            self.name = "low-order" if max(-low, high) >= self._speed_limit else "tensor"
        if self.name == "tensor":
            self._apply = self._tensor.apply
            return
        if self._low_order and self._low_order.couplings != couplings(operator):
            self.close()
        self._low_order = self._low_order or LowOrderInverse(operator, self._prefix)
        self._low_order.update(operator, units)
        self._apply = self._low_order.apply

    def apply(self, fields: Array, out: Array) -> None:
        self._apply(fields, out)
        self._clear_fixed(out)

    def close(self) -> None:
        if self._low_order:
            self._low_order.close()
            self._low_order = None
