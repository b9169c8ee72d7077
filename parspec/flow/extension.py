"""The pressure in rock without flow, on which nothing depends.

It is the harmonic extension of the pressure round it, as in uniform rock that is almost tight. So
pictures and probes show a smooth field there.
"""

import numpy as np

from parspec.arrays import Array
from parspec.case.schema import Solver
from parspec.linear.operator import Fixed, Operator, Row
from parspec.linear.solver import Accuracy, LinearSolver, SolveCounts
from parspec.physics.continuity import Continuity


class Extension:
    def __init__(self, fluid: Continuity, settings: Solver) -> None:
        grid, regions, walls = fluid.grid, fluid.regions, fluid.pressure.fixed
        nodes = np.union1d(walls.nodes, np.flatnonzero(regions.labels < regions.count))
        self._grid = grid
        self._fixed = Fixed(nodes, walls.faces, walls.partial_faces, regions.count > 0)
        self._solver = LinearSolver(grid.box, "pressure", ["p"], settings, SolveCounts())
        laplacian = Row(self._fixed, 0.0, {0: [1.0] * grid.dimension})
        self._solver.set_operator(Operator(grid, [laplacian]).boxed)
        self.close = self._solver.close

    def fill(self, pressure: Array, rtol: float) -> None:
        (low,), (high,) = self._grid.extremes([pressure])
        if high > low:
            accuracy = Accuracy(rtol, lambda: np.array([high - low]))
            known = pressure.ravel()[self._fixed.nodes]
            self._solver.solve(np.zeros((1, *pressure.shape)), [known], pressure[None], accuracy)
