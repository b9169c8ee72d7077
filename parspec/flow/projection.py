"""Darcy's law with a variable mobility K, by direct solves with a separable K₀ > 3K/4.

From a guess p̂ of the pressure,

    v = K (r − ∇p̂),    m φ − ∇·(K₀ ∇φ) = q − m p̂ − ∇·v,    u = v − K₀ ∇φ,    p = p̂ + φ

The constant m is that of storage and leakage. The velocity meets its constraint exactly, and misses
Darcy's law by (K − K₀) ∇φ. While that is too large, φ is the preconditioned residual of the
conjugate gradients, which improve p̂ and v. They are written out here, since a KSP cannot end in
this projection, or share its derivatives.
"""

import math
from collections.abc import Callable

import numpy as np

from parspec.arrays import Array
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term, add, combine, is_zero, statistics
from parspec.linear.operator import Row
from parspec.linear.splitting import Envelope
from parspec.parallel.collective import total

#: About the cost of a converged solve with the `low-order` preconditioner, which then takes over.
_MOST_ITERATIONS = 60
#: K₀ over the largest K. From a linear extrapolation any part above 3/4 is stable, and a low one is
#: nearer to the typical K.
LOWERED = 0.8


def project(
    grid: Grid,
    mobility: Row,
    envelope: Envelope,
    load_of: Callable[[Array, Array], Array],
    velocity: Array,
    pressure: Array,
    allowed: float,
) -> tuple[int, bool]:
    """`velocity` holds v. Returns the number of solves, and whether u is as good as `allowed`."""
    axes, bounds, before = range(grid.dimension), envelope.diffusion, 0.0

    def flux(a: int, gradient: list[Array], *factors: float | Array) -> list[Term]:
        return [(*factors, k, gradient[b]) for b, k in mobility.entries(0, a)]

    def integral(terms: list[Term], change: Array) -> float:
        terms += [(mobility.mass, change, change)] * (not is_zero(mobility.mass))
        return float(total(grid.comm, statistics(terms, grid.weights).sum))

    with grid.scratch(2 + 2 * len(axes)) as work:
        fresh, search = work[: 1 + len(axes)], work[1 + len(axes) :]
        for count in range(1, _MOST_ITERATIONS + 1):
            change, *slopes = fresh
            envelope.solver.solve(load_of(velocity, change)[None], [0.0], change[None])
            for a in axes:
                grid.derivative(a, change, slopes[a])
            misses = grid.norms_of([(-1.0, bounds[a], slopes[a]), *flux(a, slopes)] for a in axes)
            misses /= [mobility.unit_flux(a) for a in axes]
            if not np.sqrt(misses @ misses) > allowed:
                for a in axes:
                    combine(velocity[a], [(velocity[a],), (-1.0, bounds[a], slopes[a])])
                add(pressure, 1.0, change)
                return count, True
            residual = integral([(bounds[a], slopes[a], slopes[a]) for a in axes], change)
            for new, old in zip(fresh, search, strict=True) if before else ():
                add(new, residual / before, old)
            curvature = integral(
                [term for a in axes for term in flux(a, slopes, slopes[a])], change
            )
            if not 0 < curvature < math.inf:
                break
            add(pressure, residual / curvature, change)
            for a in axes:
                combine(velocity[a], [(velocity[a],), *flux(a, slopes, -residual / curvature)])
            fresh, search, before = search, fresh, residual
    return count, False
