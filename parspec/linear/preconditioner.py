"""Chooses between the `tensor` and `low-order` preconditioners, and applies the choice."""

import math

import numpy as np

from parspec.arrays import Array
from parspec.grid.grid import Grid
from parspec.linear.layers import Layers, find_layers
from parspec.linear.low_order import LowOrderInverse, couplings
from parspec.linear.operator import Operator
from parspec.linear.separable import share_modes
from parspec.linear.tensor import TensorPreconditioner
from parspec.linear.units import Units

#: By dimension: how far advection or a reaction may outweigh what `tensor` keeps, and the
#: contrast of λ, from which low-order is the faster.
_PECLET_LIMIT = {2: 12.0, 3: 100.0}
_CONTRAST_LIMIT = {2: 100.0, 3: 1e4}


def _suits_low_order(operator: Operator, layers: Layers) -> bool:
    """Whether what `tensor` leaves out of the operator dominates it.

    For a wave of number k, advection outweighs the rest by speed · k / (mass + λ k²). The
    Péclet number is the largest value of that among the waves that fit in the box.
    """
    grid = operator.grid
    speed = grid.largest(np.abs(operator.advection.velocity)) if operator.advection else 0.0
    longest, most_contrast = math.pi / grid.longest_side, _CONTRAST_LIMIT[grid.dimension]
    for i, row in enumerate(operator.rows):
        diffusion = [value / layers.product for value in row.diffusion[i]]
        lows, highs = grid.extremes([row.mass, row.reaction.get(i, 0.0), *diffusion])
        mass, low, high = max(lows[0], 0), lows[2:].min(), highs[2:].max()
        typical = math.sqrt(high * low)
        # A reaction is kept only in the mean, and only among fields that share their modes.
        is_kept = all(j == i or share_modes(row, operator.rows[j]) for j in row.reaction)
        least = mass + typical * longest**2 + is_kept * max(lows[1], 0)
        varies = operator.advects(i) or not all(isinstance(value, float) for value in diffusion)
        if highs[1] > _PECLET_LIMIT[grid.dimension] * least or (
            varies and high > most_contrast * low
        ):
            return True
        if operator.advects(i) and typical:
            wavenumber = max(longest, math.sqrt(mass / typical))
            peclet = speed * wavenumber / (mass + typical * wavenumber**2)
            if peclet > _PECLET_LIMIT[grid.dimension]:
                return True
    return False


class Preconditioner:
    """An approximate inverse of an operator, which leaves its fixed nodes at zero."""

    def __init__(self, grid: Grid, count: int, prefix: str, choice: str) -> None:
        self._grid, self._count, self._prefix, self._choice = grid, count, prefix, choice
        self._tensor: TensorPreconditioner | None = None
        self._low_order: LowOrderInverse | None = None
        self.name = ""

    def update(self, operator: Operator, units: Units) -> None:
        self._operator = operator
        layers = Layers({}, 1.0) if self._choice == "low-order" else find_layers(operator)
        self.name = self._choice
        if self._choice == "auto":
            self.name = "low-order" if _suits_low_order(operator, layers) else "tensor"
        if self.name == "tensor":
            self._tensor = self._tensor or TensorPreconditioner(self._grid, self._count)
            self._tensor.update(operator, layers)
            self._apply = self._tensor.apply
            return
        if self._low_order and self._low_order.couplings != couplings(operator):
            self.close()
        self._low_order = self._low_order or LowOrderInverse(operator, self._prefix)
        self._low_order.update(operator, units)
        self._apply = self._low_order.apply

    def apply(self, fields: Array, out: Array) -> None:
        self._apply(fields, out)
        self._operator.clear_fixed(out)

    def close(self) -> None:
        if self._low_order:
            self._low_order.close()
            self._low_order = None
