"""With no pressure boundary, what flows into the box must flow out."""

import numpy as np

from parspec.case.expression import AXES, INDICES, Array, Formula
from parspec.case.schema import Domain, Face
from parspec.grid.grid import Grid
from parspec.parallel.collective import on_root, total
from parspec.physics.posedness import IllPosed
from parspec.physics.sampling import Coefficients


def balance(grid: Grid, data: dict[Face, Formula], time: float, values: Coefficients) -> None:
    """Remove the imbalance of `u_normal` that quadrature causes, and refuse any other."""
    speeds = {face: values["u_normal", face] for face in data}
    sums = [[grid.face_sum(face, f) for f in (speed, abs(speed))] for face, speed in speeds.items()]
    net, gross = total(grid.comm, np.sum(sums, axis=0))
    if net == 0:
        return
    # The floor is for a flow along the walls, which leaves only rounding errors across them.
    if abs(net) > 1e-10 * gross + 1e-14 * sum(map(grid.area, data)):
        true_net = on_root(
            grid.comm, lambda: sum(_fine_integral(grid.domain, f, data[f], time) for f in data)
        )
        if abs(true_net) > 0.25 * abs(net) + 1e-10 * gross:
            raise IllPosed(
                f"the inflow is unbalanced at t = {time:.6g}: u_normal integrates to "
                f"{true_net:.6g} "
                "over the boundary, but must sum to 0, since the fluid is incompressible. "
                "Balance it (u_normal is negative for inflow), or prescribe p on a face"
            )
    for face, speed in speeds.items():
        values["u_normal", face] = speed - float(net / gross) * abs(speed)


def _fine_integral(domain: Domain, face: Face, datum: Formula, time: float) -> float:
    """By composite Gauss quadrature, on many more points than a grid has."""
    cells = 10_000 if domain.dimension == 2 else 200
    points, unit_weights = np.polynomial.legendre.leggauss(3)
    fractions = np.add.outer(np.arange(cells), (points + 1) / 2).ravel() / cells
    variables, weights = dict[str, Array](), np.ones(1)
    for axis, (low, high) in enumerate(domain.bounds):
        shape = [-1] + [1] * axis
        nodes = np.array([(low, high)[face.side]])
        if axis != face.axis:
            nodes = low + (high - low) * fractions
            weights = weights * np.tile(unit_weights * (high - low) / (2 * cells), cells).reshape(
                shape
            )
        variables |= {
            AXES[axis]: nodes.reshape(shape),
            INDICES[axis]: np.arange(nodes.size).reshape(shape),
        }
    return float(np.sum(weights * datum({**variables, "t": time})))
