"""Sums of fields, in place and without temporaries."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.linalg.blas import daxpy

from parspec.arrays import Array, Value


def aligned(shape: tuple[int, ...]) -> Array:
    """Zeros that start on a cache line, so that vector loads do not straddle two."""
    memory = np.zeros(math.prod(shape) + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + len(memory) - 8].reshape(shape)


def is_zero(value: Value) -> bool:
    return isinstance(value, float) and value == 0


def add(out: Array, factor: Value, field: Value) -> None:
    """out += factor · field, for a contiguous `out`."""
    if isinstance(factor, float) and not isinstance(field, float) and field.shape == out.shape:
        if out.size:
            daxpy(field.ravel(), out.ravel(), out.size, factor)
    elif not (is_zero(factor) or is_zero(field)):
        out += factor * field


def combine(out: Array, terms: Iterable[tuple[Value, Value]]) -> Array:
    """out = Σ factor · field"""
    first, *others = terms
    np.multiply(*first, out=out)
    for factor, field in others:
        add(out, factor, field)
    return out
