"""Sums of products of fields, in one pass over memory and without temporaries."""

import math
import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from parspec import kernels
from parspec.arrays import Array, Value
from parspec.grid.fusion import Fusion, flush

#: The factors of a product. They broadcast against one another.
Term = tuple[Value, ...]


class Statistics(NamedTuple):
    """Of this rank's part of a field f, with weights w."""

    low: float
    high: float
    sum: float  # Σ w f
    squares: float  # Σ w f²
    magnitudes: float  # Σ w |f|


#: Gives statistics that have been asked for.
Asked = Callable[[], Statistics]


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


def field_of(terms: list[Term], out: Array) -> Array:
    """Their sum, in `out` unless it is a whole field as it stands."""
    if len(terms) == 1:
        factors = [own for own in terms[0] if not (isinstance(own, float) and own == 1)]
        if (
            len(factors) == 1
            and isinstance(factors[0], np.ndarray)
            and factors[0].shape == out.shape
        ):
            return factors[0]
    return combine(out, terms)


def summed(terms: list[Term]) -> Value:
    """The same as a new value, which varies along no more axes than its factors do."""
    shape = np.broadcast_shapes(*(np.shape(factor) for term in terms for factor in term))
    if not shape:
        return float(sum(map(math.prod, terms)))
    value = combine(np.empty(shape), terms)
    flush()
    return value


def statistics(terms: list[Term], weights: Array | None, absolute: bool = False) -> Statistics:
    """Of Σ Π factors, or if `absolute` of Σ |Π factors|. Without weights, the sums are 0."""
    figures = _figures(terms, weights, absolute)
    flush()
    return Statistics._make(figures.tolist())


def extremes(terms: list[Term], absolute: bool = False) -> tuple[float, float]:
    return statistics(terms, None, absolute)[:2]


class Batch:
    """Statistics that are taken in one pass, once the first of them is needed. Until then, their
    fields must stay as they are.
    """

    def __init__(self, fused: Fusion) -> None:
        self._fused = fused
        self._waiting: list[tuple[list[Array], list[Term], Array | None, bool]] = []

    def ask(self, terms: list[Term], weights: Array | None = None, absolute: bool = False) -> Asked:
        found: list[Array] = []
        self._waiting.append((found, terms, weights, absolute))

        def answer() -> Statistics:
            if not found:
                waiting, self._waiting = self._waiting, []
                with self._fused:
                    for own, parts, factors, of_sizes in waiting:
                        own.append(_figures(parts, factors, of_sizes))
                    flush()
            return Statistics._make(found[0].tolist())

        return answer


def _figures(terms: list[Term], weights: Array | None, absolute: bool) -> Array:
    figures = np.empty(len(Statistics._fields))
    if not (kernels.compiled and kernels.compiled.combine(None, terms, weights, absolute, figures)):
        field = _field(terms, absolute)
        figures[:] = field.min(initial=np.inf), field.max(initial=-np.inf), 0, 0, 0
        if weights is not None:
            weighted = weights * field
            figures[2:] = weighted.sum(), np.sum(weighted * field), np.abs(weighted).sum()
    return figures


def _field(terms: list[Term], absolute: bool) -> Array:
    products = map(_product, terms)
    return np.asarray(reduce(operator.add, map(abs, products) if absolute else products))


def _product(factors: Iterable[Value]) -> Value:
    smallest_first = sorted(factors, key=np.size)
    return reduce(operator.mul, smallest_first) if smallest_first else 1.0
