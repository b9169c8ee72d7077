"""Sums of fields, in place and without temporaries."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg.blas import daxpy

from parspec.case.expression import Array, Value


def is_zero(value: Value) -> bool:
    return isinstance(value, float) and value == 0


def add(out: Array, factor: Value, field: Value) -> None:
    """out += factor · field, for a contiguous `out`."""
    if is_zero(factor) or is_zero(field) or not out.size:
        return
    if isinstance(factor, float) and not isinstance(field, float) and field.shape == out.shape:
        daxpy(field.reshape(-1), out.reshape(-1), out.size, factor)
    else:
        out += factor * field


def combine(out: Array, terms: Iterable[tuple[Value, Value]]) -> Array:
    """out = Σ factor · field"""
    first, *others = terms
    np.multiply(*first, out=out)
    for factor, field in others:
        add(out, factor, field)
    return out
