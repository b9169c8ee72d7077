"""The stream function of a 2D flow:  ux = ∂psi/∂y,  uy = −∂psi/∂x.

About an axis it is Stokes's, whose slopes have the factor r. It is the continuous field whose
slopes along the grid's lines are nearest to the fluxes across them. That needs no condition on any
wall, so each hole finds its own value, and a map leaves the solve direct.
"""

import math
from dataclasses import replace
from itertools import chain

import numpy as np

from parspec.arrays import AXES, Array, Value
from parspec.case.schema import Flow, Solver
from parspec.grid.grid import Grid
from parspec.linear.operator import Fixed, Operator, Row
from parspec.linear.solver import Accuracy, LinearSolver, SolveCounts


class StreamFunction:
    def __init__(self, grid: Grid, flow: Flow, settings: Solver) -> None:
        self._grid, box, domain = grid, grid.box, grid.domain
        settings = replace(settings, operator="matrix-free", preconditioner="auto")
        self._solver = LinearSolver(box, "psi", ["psi"], settings, SolveCounts())
        self.close = self._solver.close
        #: So that both axes count by their real lengths.
        self._weights: list[Value] = [
            (axis.length / side) ** 2 for axis, side in zip(box.axes, grid.sides, strict=True)
        ]
        row = Row(Fixed(np.zeros(0, int), frozenset()), 0.0, {0: self._weights})
        self._solver.set_operator(Operator(box, [row]))
        self._factor: Value = domain.map.orientation if domain.map else 1.0
        if domain.pole is not None:
            self._factor = self._factor * (box.variables[AXES[0]] - domain.pole)
        elif domain.axisymmetric:
            self._factor /= 2 * math.pi
        closed = (
            f for f, own in flow.boundary.items() if own.kind == "u_normal" and own.datum.is_zero
        )
        self._datum = next(chain(closed, domain.faces), None)

    def __call__(self, velocity: Array, rtol: float) -> Array:
        """It is 0 on the axis, or else in the mean over the first closed face."""
        grid, box = self._grid, self._grid.box
        across, along = grid.flux(velocity)
        slopes, psi = [-self._factor * along, self._factor * across], np.zeros((1, *grid.shape))
        load = sum(box.adjoint(a, self._weights[a] * slope) for a, slope in enumerate(slopes))
        sizes = box.norms(np.array(slopes)) * [axis.length for axis in box.axes]
        if sizes.any():
            accuracy = Accuracy(rtol, lambda: sizes.max(keepdims=True))
            self._solver.solve(np.array([load]), [0.0], psi, accuracy)
        for a, slope in enumerate(slopes):
            if box.axes[a].periodic:  # what flows across such an axis adds up along it
                psi += box.mean(slope) * box.variables[AXES[a]]
        place = 1.0 * (grid.on_axis | (self._datum is None)) + np.zeros(grid.shape)
        if self._datum and not grid.domain.has_axis:
            grid.add_on(self._datum, 1.0, place)
        return psi[0] - grid.integral(place * psi[0]) / grid.integral(place)
