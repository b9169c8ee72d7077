"""Sums of products of fields, in one pass over memory and without temporaries."""

import math
import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from parspec import kernels
from parspec.arrays import Array, Value
from parspec.grid.fusion import flush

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
    if not (kernels.compiled and kernels.compiled.combine(out, terms)):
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
    return ask_statistics(terms, weights)()


def extremes(terms: list[Term], absolute: bool = False) -> tuple[float, float]:
    """The least and the largest of Σ Π factors, or if `absolute` of Σ |Π factors|."""
    return ask_statistics(terms, None, absolute)()[:2]


def ask_statistics(
    terms: list[Term], weights: Array | None = None, absolute: bool = False
) -> Callable[[], Statistics]:
    """For later, so that several can be fused. Without weights, the sums are 0."""
    figures = np.empty(len(Statistics._fields))
    if not (kernels.compiled and kernels.compiled.combine(None, terms, weights, absolute, figures)):
        field = _field(terms, absolute)
        figures[:] = field.min(initial=np.inf), field.max(initial=-np.inf), 0, 0, 0
        if weights is not None:
            weighted = weights * field
            figures[2:] = weighted.sum(), np.sum(weighted * field), np.abs(weighted).sum()

    def found() -> Statistics:
        flush()
        return Statistics._make(figures.tolist())

    return found


def _field(terms: list[Term], absolute: bool) -> Array:
    products = map(_product, terms)
    return np.asarray(reduce(operator.add, map(abs, products) if absolute else products))


def _product(factors: Iterable[Value]) -> Value:
    smallest_first = sorted(factors, key=np.size)
    return reduce(operator.mul, smallest_first) if smallest_first else 1.0
