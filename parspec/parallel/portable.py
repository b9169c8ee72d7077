"""Roots and logarithms from + − × / and sqrt alone, which round alike on every processor.

Those of the C library may not, and a step that is chosen with them would have to be broadcast.
"""

import math

_LOG_2 = 0.6931471805599453


def root(value: float, order: int) -> float:
    """For a value that is not negative, and an order from 2 to 4."""
    if order != 3 or not 0 < value < math.inf:
        return math.sqrt(value if order == 2 else math.sqrt(value))
    found = math.ldexp(1.0, math.frexp(value)[1] // 3)
    for _ in range(7):  # Newton's method, from within a factor of 2
        found += (value / (found * found) - found) / 3
    return found


def log(value: float) -> float:
    """For a value above 0, by the series of 2 atanh((f − 1) / (f + 1))."""
    if value == math.inf:
        return value
    exponent = math.frexp(value * math.sqrt(0.5))[1]
    fraction = math.ldexp(value, -exponent)  # from √½ to √2
    ratio, series = (fraction - 1) / (fraction + 1), 0.0
    for power in range(21, 0, -2):
        series = series * ratio * ratio + 1 / power
    return exponent * _LOG_2 + 2 * ratio * series
