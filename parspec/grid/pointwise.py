"""Sums of products of fields, in one pass over memory and without temporaries."""

import math
import operator
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from parspec import kernels
from parspec.arrays import Array, Value

#: The factors of a product. They broadcast against one another.
Term = tuple[Value, ...]


class Statistics(NamedTuple):
    """Of this rank's part of a field f, with weights w."""

    low: float
    high: float
    sum: float  # Σ w f
    squares: float  # Σ w f²
    magnitudes: float  # Σ w |f|


def aligned(shape: tuple[int, ...]) -> Array:
    """Zeros that start on a cache line, so that vector loads do not straddle two."""
    memory = np.zeros(math.prod(shape) + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + len(memory) - 8].reshape(shape)


def is_zero(value: Value) -> bool:
    return isinstance(value, float) and value == 0


def add(out: Array, factor: Value, field: Value) -> None:
    """out += factor · field"""
    if not (is_zero(factor) or is_zero(field)):
        combine(out, [(out,), (factor, field)])


def combine(out: Array, terms: list[Term]) -> Array:
    """out = Σ Π factors. `out` may be a factor of the first term."""
    if not (kernels.compiled and kernels.compiled.combine(out, terms, None, False)):
        first, *others = terms or [(0.0,)]
        np.multiply(_product(first[:-1]), first[-1], out=out)
        for *factors, field in others:
            out += _product(factors) * field
    return out


def summed(terms: list[Term]) -> Value:
    """The same as a new value, which varies along no more axes than its factors do."""
    shape = np.broadcast_shapes(*(np.shape(factor) for term in terms for factor in term))
    return combine(np.empty(shape), terms) if shape else float(sum(map(math.prod, terms)))


def statistics(terms: list[Term], weights: Array) -> Statistics:
    """Of Σ Π factors."""
    if kernels.compiled and (found := kernels.compiled.combine(None, terms, weights, False)):
        return Statistics(*found)
    field = _field(terms, False)
    weighted = weights * field
    return Statistics(
        float(field.min(initial=np.inf)),
        float(field.max(initial=-np.inf)),
        float(weighted.sum()),
        float(np.sum(weighted * field)),
        float(np.abs(weighted).sum()),
    )


def extremes(terms: list[Term], absolute: bool = False) -> tuple[float, float]:
    """The least and the largest of Σ Π factors, or if `absolute` of Σ |Π factors|."""
    if kernels.compiled and (found := kernels.compiled.combine(None, terms, None, absolute)):
        return found[0], found[1]
    field = _field(terms, absolute)
    return float(field.min(initial=np.inf)), float(field.max(initial=-np.inf))


def _field(terms: list[Term], absolute: bool) -> Array:
    products = map(_product, terms)
    return np.asarray(reduce(operator.add, map(abs, products) if absolute else products))


def _product(factors: Iterable[Value]) -> Value:
    smallest_first = sorted(factors, key=np.size)
    return reduce(operator.mul, smallest_first) if smallest_first else 1.0
