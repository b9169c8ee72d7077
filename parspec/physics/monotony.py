"""A law whose coefficients follow its own vector must still rise with that.

The drag less the force must rise with the velocity, and the diffusive flux with the gradient. That
is, the symmetric part of its Jacobian matrix must be positive. Otherwise the flow is not unique, or
diffusion runs backwards, and the result depends on the grid.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import combinations_with_replacement

import numpy as np

from parspec.arrays import Array
from parspec.case.names import SPEED, velocity_names
from parspec.case.terms import TINY_SPEED
from parspec.formulas.derivative import Opaque, derivative
from parspec.formulas.expression import Formula
from parspec.linear.blocks import least_eigenvalue
from parspec.physics.coefficient import Coefficient
from parspec.physics.motion import Motion
from parspec.physics.well_posedness import Requirement


class Monotony:
    def __init__(
        self,
        law: Sequence[Formula],
        names: Sequence[str],
        sampled: Callable[[Formula], Coefficient],
        complaint: str,
    ) -> None:
        """`law` has a formula for each component, of the vector whose components have `names`."""

        def slope(a: int, b: int) -> Formula:
            own = derivative(law[a], names[b])
            if names[b] not in velocity_names(3):
                return own
            return own + derivative(law[a], SPEED) * Formula(names[b]) / (
                Formula(SPEED) + TINY_SPEED
            )

        self._complaint, self._entries, self._count = complaint, {}, len(names)
        with suppress(Opaque):  # of a Python function, nothing can be known
            self._entries = {
                (a, b): sampled(0.5 * (slope(a, b) + slope(b, a)))
                for a, b in combinations_with_replacement(range(len(names)), 2)
            }

    def requirements(
        self, time: float, scalars: Array, motion: Motion | None
    ) -> Iterator[Requirement]:
        """A law may have no slope where its vector is 0."""
        if self._entries and motion:
            values = {place: own(time, scalars, motion) for place, own in self._entries.items()}
            least = least_eigenvalue(values, self._count)
            yield np.logical_not(least <= 0), least, self._complaint, None
