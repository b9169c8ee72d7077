"""The part of the viscous term that the pressure feels,  −viscosity curl curl u."""

from itertools import combinations

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term, combine
from parspec.physics.gradients import Gradients


def work_fields(grid: Grid) -> int:
    return 1 + grid.dimension**2 * (grid.dimension - 1) // 2


def copies_by(grid: Grid, mobility: Value) -> Value:
    """How much each copy of a node counts. Ω falls to 0 within tight rock, in a layer that the
    grid may miss, and the fluid beside it must keep its own.
    """
    if isinstance(mobility, float) or not grid.gather_scatter:
        return 1.0
    mean = grid.gather_scatter.average(np.zeros(grid.shape) + mobility)
    return np.divide(mobility, mean, out=np.ones(grid.shape), where=mean > 0)


def viscous_force(
    grid: Grid, viscosity: float, gradients: Gradients, shares: Value, work: list[Array]
) -> list[list[Term]]:
    """It is  viscosity Σ_i ∂Ω_ij/∂x_i,  with  Ω_ij = ∂u_j/∂x_i − ∂u_i/∂x_j.

    Ω is made continuous, with the `shares` of `copies_by`. The terms refer to `work`.
    """
    force: list[list[Term]] = [[] for _ in range(grid.dimension)]
    (vorticity, *spare), axes = work, range(grid.dimension)
    for i, j in combinations(axes, 2):
        with grid.fused:
            parts = (viscosity, shares, gradients(j, i)), (-viscosity, shares, gradients(i, j))
            grid.gather_scatter.average(combine(vorticity, list(parts)))
        # Along a Fourier axis it is the adjoint that the divergence cancels.
        lines: dict[int, Term] = {
            a: (-1.0, grid.adjoint(a, vorticity, spare.pop()))
            if grid.axes[a].periodic
            else (grid.derivative(a, vorticity, spare.pop()),)
            for a in ((i, j) if grid.box is grid else axes)
        }
        force[j] += (across := grid.gradient_terms(i, lines))
        force[i] += [(-1.0, *term) for term in grid.gradient_terms(j, lines)]
    if grid.domain.axisymmetric:  # there is Ω / r too, which on the axis is ∂Ω/∂r
        on_axis = combine(np.empty(grid.shape), across)
        force[1].append((np.divide(vorticity, grid.position[0], on_axis, where=~grid.on_axis),))
    return force
