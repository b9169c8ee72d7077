"""A direct solve in a box with holes is exact, on any ranks."""

import numpy as np
import pytest
from cavities import BLOCK
from support import any_ranks, box

from parspec.case.load import load_case
from parspec.grid.fusion import flush
from parspec.linear.direct import DirectSolver
from parspec.model.initial import initial_state
from parspec.model.model import Model

SHAPES = {
    "block": {"holes.h": BLOCK},
    "L": {"holes.h.where": "x > 0.5 and y > 0.4", "domain.elements": [2, 4]},
    "3D": {"holes.h.where": "x < 0.4 and abs(z - 0.5) < 0.2", "domain.z": [0, 1]},
}
WALLS = [{}, {"h": {"T": 0}}, {"xmax": {"T": 0}, "h": {"T": {"transfer": 3, "ambient": 0}}}]


@any_ranks
@pytest.mark.parametrize("shape", SHAPES)
def test_it_inverts_the_operator(comm, shape):
    for walls in WALLS:
        case = load_case(box(4, heat={"diffusivity": 2}, boundary=walls), SHAPES[shape].items())
        with Model(case, comm) as model:
            grid, state = model.grid, initial_state(model, {})
            operator, solver = model.steady_balance(state).operator, DirectSolver(grid, 1)
            operator.advection = []
            noise = np.random.default_rng(comm.rank).normal(size=(1, *grid.shape))
            expected, found = operator.clear_fixed(grid.gather_scatter.average(noise)), 0 * noise
            expected -= grid.mean(expected) * operator.is_singular
            assert solver.set_operator(operator)
            solver.solve(operator.apply(expected), [0.0], found)
            flush()
            assert grid.norms(found - expected) < 1e-10
