"""Chooses between the `tensor` and `low-order` preconditioners, and applies the choice."""

import math

import numpy as np

from parspec.case.expression import Array
from parspec.grid.grid import Grid
from parspec.linear.layers import find_layers
from parspec.linear.low_order import LowOrderInverse
from parspec.linear.operator import Operator
from parspec.linear.tensor import TensorInverse
from parspec.parallel.collective import largest

#: By dimension: the Péclet number and the contrast of λ from which low-order is the faster.
_PECLET_LIMIT = {2: 12.0, 3: 100.0}
_CONTRAST_LIMIT = {2: 100.0, 3: 1e4}


def _suits_low_order(operator: Operator) -> bool:
    """Whether what `tensor` leaves out of the operator dominates it.

    For a wave of number k, advection outweighs the rest by speed · k / (mass + λ k²). The
    Péclet number is the largest value of that among the waves that fit in the box.
    """
    grid = operator.grid
    speed = np.abs(operator.advection.velocity).max() if operator.advection else 0.0
    longest = math.pi / max(axis.length for axis in grid.axes)
    for row, mass in enumerate(operator.mass):
        diffusion = operator.diffusion[row, row]
        if not operator.advection and all(isinstance(value, float) for value in diffusion):
            continue
        product = find_layers(operator).product
        diffusion = [value / product for value in diffusion]
        local = [speed, -np.min(mass), max(map(np.max, diffusion)), -min(map(np.min, diffusion))]
        fastest, mass, high, low = largest(grid.comm, local) * [1, -1, 1, -1]
        typical = math.sqrt(high * low)
        wavenumber = max(longest, math.sqrt(max(mass, 0) / typical))
        peclet = fastest * wavenumber / (mass + typical * wavenumber**2)
        if peclet > _PECLET_LIMIT[grid.dimension] or high > low * _CONTRAST_LIMIT[grid.dimension]:
            return True
    return False


class Preconditioner:
    """An approximate inverse of an operator, which leaves its fixed nodes at zero."""

    def __init__(self, grid: Grid, count: int, prefix: str, choice: str) -> None:
        self._grid, self._count, self._prefix, self._choice = grid, count, prefix, choice
        self.tensor = TensorInverse(grid, count)
        self._low_order: LowOrderInverse | None = None
        self.name = ""

    def update(self, operator: Operator) -> None:
        self._operator = operator
        self._inverse: TensorInverse | LowOrderInverse = self.tensor
        self.name = "tensor"
        if self._choice == "low-order" or (self._choice == "auto" and _suits_low_order(operator)):
            self._low_order = self._low_order or LowOrderInverse(
                self._grid, self._count, self._prefix
            )
            self._inverse, self.name = self._low_order, "low-order"
        self._inverse.update(operator)

    def apply(self, fields: Array, out: Array) -> None:
        self._inverse.apply(fields, out)
        self._operator.clear_fixed(out)

    def close(self) -> None:
        if self._low_order:
            self._low_order.close()
