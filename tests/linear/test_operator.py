"""Seeded properties of the operator, in both forms."""

from collections import defaultdict

import numpy as np
import pytest
from support import any_ranks

from parspec.case.load import load_case
from parspec.linear.advection import Advection
from parspec.linear.assembled import AssembledMatrix
from parspec.linear.operator import Change
from parspec.linear.scaling import Units
from parspec.linear.separable import SeparableInverse, plan_for
from parspec.linear.solver import SolveCounts
from parspec.model.initial import initial_state
from parspec.model.model import Model

pytestmark = any_ranks
SHAPES = [
    ([5, 13], []),
    ([4, 3, 6], []),
    ([6, 5], ["x"]),
    ([3, 4, 8], ["y", "z"]),
    ([160, 4], ["x"]),
]


def model_of(comm, degrees, periodic, uniform=False, boundary=None):
    walled = [axis for axis in "xyz"[: len(degrees)] if axis not in periodic]
    varying = "" if uniform else "*(1.5 + noise({}))"
    case = {
        "domain": {
            **{a: [0, 1 + i / 2] for i, a in enumerate("xyz"[: len(degrees)])},
            "degree": degrees,
            "periodic": periodic,
        },
        "flow": {"inertia": 0, "force": [f"50*noise({i})" for i in range(len(degrees))]},
        "heat": {
            "diffusivity": "2" + varying.format(1),
            "dufour": "0.1" + varying.format(2),
            "initial": "noise(8)",
        },
        "solute": {
            "diffusivity": "1" + varying.format(3),
            "soret": "-0.3" + varying.format(4),
            "initial": "noise(9)",
        },
        "boundary": {f"{walled[-1]}{side}": entries for side, entries in (boundary or {}).items()},
    }
    return Model(load_case(case), comm, defaultdict(SolveCounts))


def operator_of(model, rate, skew=None):
    state = initial_state(model, {})
    advection = None if skew is None else Advection(model.grid, state.velocity, skew)
    return model.transport.operator(model.terms(state), rate, advection), state


@pytest.mark.parametrize("skew", [False, True])
@pytest.mark.parametrize(("degrees", "periodic"), SHAPES)
def test_the_assembled_matrix_is_the_matrix_free_operator(comm, degrees, periodic, skew):
    walls = {
        "min": {"T": {"gradient": 1}, "C": 0},
        "max": {"T": {"transfer": "1 + x", "ambient": 0}},
    }
    with model_of(comm, degrees, periodic, boundary=walls) as model:
        operator, state = operator_of(model, 3.0, skew)
        assembled = AssembledMatrix(operator)
        for _ in range(2):  # the second time reuses the pattern
            assembled.update(operator, Units(np.ones(2), np.ones(2)))
        source, image = assembled.matrix.createVecs()
        source.array = operator.clear_fixed(state.scalars).ravel()
        assembled.matrix.mult(source, image)
        expected = operator.clear_fixed(operator.apply(state.scalars) * model.grid.weights).ravel()
        np.testing.assert_allclose(image.array, expected, atol=1e-11 * abs(expected).max())
        # A node couples to its own grid lines alone, and preallocation knew it.
        info = assembled.matrix.getInfo()
        assert info["nz_used"] == 2 * source.size * (
            sum(model.case.domain.nodes) - len(degrees) + 1
        )
        assert info["mallocs"] == 0
        for thing in (source, image, assembled.matrix):
            thing.destroy()


@pytest.mark.parametrize(
    "walls", [{}, {"min": {"T": 0, "C": 0}}, {side: {"T": 0, "C": 0} for side in ("min", "max")}]
)
@pytest.mark.parametrize(("degrees", "periodic"), SHAPES)
def test_fast_diagonalisation_is_the_exact_inverse(comm, degrees, periodic, walls):
    with model_of(comm, degrees, periodic, uniform=True, boundary=walls) as model:
        operator, state = operator_of(model, 3.0)
        fields, solved = operator.clear_fixed(state.scalars), np.empty_like(state.scalars)
        inverse = SeparableInverse(model.grid, 2)
        inverse.update(operator, plan_for(operator), Change.COEFFICIENTS)
        inverse.apply([[(load,)] for load in operator.apply(fields)], solved, None)
        np.testing.assert_allclose(solved, fields, atol=1e-10)


@pytest.mark.parametrize(("degrees", "periodic"), SHAPES)
def test_advection_conserves_the_amount_and_in_skew_form_the_energy(comm, degrees, periodic):
    with model_of(comm, degrees, periodic) as model:
        grid, state = model.grid, initial_state(model, {})
        field, out = state.scalars[0], np.empty(grid.shape)
        for skew in (False, True):
            Advection(grid, state.velocity, skew).apply(field, out)
            size = grid.integral(abs(out))
            assert abs(grid.integral(out)) < 1e-12 * size
            assert (abs(grid.integral(field * out)) < 1e-12 * size) == skew
