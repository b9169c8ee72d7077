"""The functions and operators that a formula may use."""

from collections.abc import Callable
from typing import Any

import numpy as np

from parspec.arrays import Array, Value


def _special(name: str) -> Callable[[Value], Value]:
    def function(argument: Value) -> Value:
        import scipy.special  # slow to import, and seldom needed

        return getattr(scipy.special, name)(argument)

    return function


def power(base: Value, exponent: Value) -> Value:
    """A square takes a small part of the time of a general power, and is the same to the bit."""
    if isinstance(exponent, float) and exponent in (1, 2):
        return np.square(base) if exponent == 2 else np.positive(base)
    return np.power(base, exponent)


def noise(seed: float, *indices: Array) -> Array:
    """Uniform in (−1, 1): a hash (SplitMix64's finaliser) of the seed and the node's indices."""
    state = np.array([seed], dtype=np.float64).view(np.uint64)
    for index in indices:
        state = state + (np.asarray(index, np.uint64) + np.uint64(1)) * np.uint64(
            0x9E3779B97F4A7C15
        )
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state = state ^ (state >> np.uint64(31))
    return ((state >> np.uint64(12)) + 0.5) * 2.0**-51 - 1


_AS_IN_NUMPY = "sin cos tan sinh cosh tanh exp log log10 sqrt abs sign floor ceil"
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")

#: name: (function, number of arguments)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _AS_IN_NUMPY.split()},
    **{f"a{name}": (getattr(np, f"arc{name}"), 1) for name in _INVERSES},
    "erf": (_special("erf"), 1),
    "erfc": (_special("erfc"), 1),
    "atan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "mod": (np.mod, 2),
    "where": (np.where, 3),
    "noise": (noise, 1),
}

#: Other spellings, as NumPy and Fortran have them.
ALIASES = {"ln": "log", "minimum": "min", "maximum": "max", "arctan2": "atan2"}
ALIASES |= {f"arc{name}": f"a{name}" for name in _INVERSES}

#: By the name of the operator's class in `ast`.
OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.divide,
    "Pow": power,
    "UAdd": np.positive,
    "USub": np.negative,
    "Lt": np.less,
    "LtE": np.less_equal,
    "Gt": np.greater,
    "GtE": np.greater_equal,
    "Eq": np.equal,
    "NotEq": np.not_equal,
    "And": np.logical_and,
    "Or": np.logical_or,
    "Not": np.logical_not,
}
