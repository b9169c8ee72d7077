"""Finds fluid that enters where no condition says what it carries."""

import numpy as np

from parspec.case.domain import Face
from parspec.model.model import Model
from parspec.physics.equation import Terms
from parspec.physics.state import State

#: Below this Péclet number, diffusion rather than the inflow sets what enters.
_PECLET = 1.0


def unconditioned_inflows(model: Model, state: State, terms: list[Terms], i: int) -> list[Face]:
    """The faces through which it does so, for scalar i."""
    grid, fluid, scalar = model.grid, model.fluid, model.case.scalars[i]
    faces = [
        face
        for face, condition in scalar.boundary.items()
        if condition.kind in ("flux", "gradient")
        and (face in fluid.u_normal or face in fluid.pressure.data)
    ]
    if model.case.exact or not (faces and scalar.advected):
        return []
    outflows = fluid.motion(state).outflows

    def is_inflow(face: Face) -> bool:
        diffusive = grid.on(face, terms[i].diffusion[i]) / grid.sides[face.axis]
        excess = -outflows[face] - _PECLET * diffusive + np.zeros_like(grid.on(face, grid.weights))
        return grid.largest(excess) > 0

    return list(filter(is_inflow, faces))
