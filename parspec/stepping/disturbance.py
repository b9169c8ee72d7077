"""The size and the pace of a disturbance, however weak it is beside the fields that bear it.

Let d₁, d₂ and d₃ be the sizes of the fields' first derivatives in time. The disturbance turns at
the rate ω = d₂ / d₁, or where it comes to a halt and turns back at d₃ / d₂. Its size is d₁ / ω, or
there d₂ / ω². A step errs by about (ω step)^(order + 1) of that, whether it grows or decays.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.physics.scales import relative
from parspec.physics.state import State
from parspec.stepping.scheme import Scheme

#: Below this part of the range that its field has covered, a disturbance is weak.
WEAK = 1e-2
#: By order, the factor of that error.
_ERROR_CONSTANTS = {1: 1 / 2, 2: 2 / 9, 3: 3 / 22}


class Disturbance(NamedTuple):
    #: As a part of the fields' scales.
    size: float
    rate: float = 0.0
    #: How far the fields have moved since they last slowed down. In a chaotic flow that is far more
    #: than the size, which then is that of the finest features.
    travel: float = 0.0

    @property
    def strength(self) -> float:
        """Near 1 while it is weak. A strong one is left to the limit on the error."""
        return 1 + (max(self.size, self.travel) / WEAK) ** 2

    def error(self, step_size: float, order: int, explicit_rate: float = 0.0) -> float:
        """As a part of its size. A term that is extrapolated errs by its own rate, though another
        may balance it.
        """
        own = _ERROR_CONSTANTS[order] * self.rate + explicit_rate / 2
        return own * step_size * (self.rate * step_size) ** order


def drifts(scheme: Scheme, new: State, fields: Sequence[int]) -> Array:
    """What a step may change however short it is. A viscous velocity is projected in each, and
    moves by a part of what the projection takes from it.
    """
    pairs, row = zip(new.velocity, new.unprojected, strict=True), max(fields)
    sizes = [scheme.measure.ask(row, [(projected,), (-1.0, own)]) for projected, own in pairs]
    return np.greater(fields, len(new.scalars)) * scheme.measure.local(sizes).max()


def disturbance_of(
    scheme: Scheme, new: State, fields: Sequence[int], scales: Array
) -> Disturbance | None:
    """None unless it is smooth in time, as the errors of rounding and of the solvers are not."""
    counts = range(1, 4)
    if len(scheme.states) < counts[-1]:
        return None
    for count in counts:
        scheme.ask_distances(new, fields, count)
    sizes = np.array([relative(scheme.distances(new, fields, k), scales) for k in counts])
    if scheme.model.viscous and max(fields) > len(new.scalars):
        sizes[:, sizes[0] < relative(drifts(scheme, new, fields), scales)] = 0
    distances = sizes.max(axis=1).tolist()
    if not 0 < distances[2] < distances[1] / 2 or not distances[0]:
        return None
    times = scheme.weights(new.step_size, counts[-1]).distances
    d1, d2, d3 = (distances[k - 1] * math.factorial(k) / math.prod(times[:k]) for k in counts)
    rate = min(d2 / d1, d3 / d2)
    return Disturbance(max(d1, d2 / rate) / rate, rate)
