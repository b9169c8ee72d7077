"""Roots from + − × / and sqrt alone, which round alike on every processor.

Those of the C library may not, and a step that is chosen with them would have to be broadcast.
"""

import math


def root(value: float, order: int) -> float:
    """For a value that is not negative, and an order from 1 to 4."""
    if order == 1:
        return value
    if order != 3 or not 0 < value < math.inf:
        return math.sqrt(value if order == 2 else math.sqrt(value))
    found = math.ldexp(1.0, math.frexp(value)[1] // 3)
    for _ in range(7):  # Newton's method, from within a factor of 2
        found += (value / (found * found) - found) / 3
    return found
