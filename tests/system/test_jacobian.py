"""On random combinations of the features, every form of the Jacobian is that of the residual."""

from dataclasses import replace

import numpy as np
import pytest
from combinations import FIRST_WITH_HOLES, FIRST_WITH_SITES, Combination
from support import any_ranks, slow

from parspec.case.load import load_case
from parspec.model.initial import initial_state
from parspec.model.model import Model
from parspec.steady_state.conserved import conserved_amounts
from parspec.steady_state.problem import SteadyProblem
from parspec.steady_state.search import find_steady
from parspec.stepping.stepper import Stepper
from parspec.system.assembly import Assembly, couplings_of
from parspec.system.problem import Problem
from parspec.system.system import System

#: Central differences with this step are right to its square, and to rounding errors over it.
STEP = 1e-6
LATER = range(FIRST_WITH_HOLES, FIRST_WITH_HOLES + 60)
SITES = range(FIRST_WITH_SITES, FIRST_WITH_SITES + 40)


def drawn(seed):
    """Every third seed adds what has no manufactured solution: sealed rock, or a well's reading."""
    own = Combination(seed)
    case = own.with_places(4) if seed in SITES else own.case(4)
    case["solver"] = {"advection": ["convective", "skew"][seed % 2]}
    if (
        seed % 3
        or seed >= LATER[0]
        or "map" in case["domain"]
        or case["domain"].get("axisymmetric")
    ):
        return case
    del case["exact"]
    case["domain"] |= {"elements": 2}
    case["boundary"] = {"ymin": {"T": 1, "p": 0}}
    case["heat"] = case["heat"] | {"initial": "x*y"}
    if seed % 2:
        case["wells"], sealed = {}, "y > 0.5" + " and x < 0.5" * (not case["domain"]["periodic"])
        case["flow"] = case["flow"] | {"alpha": f"where({sealed}, inf, 1 + T^2)"}
        return case
    depth = [0.5] * ("z" in case["domain"])
    case["wells"] = {
        "out": {"at": [0.7, 0.5, *depth], "radius": 0.25, "rate": -0.3},
        "back": {"at": [0.3, 0.5, *depth], "radius": 0.25, "rate": 0.3, "T": "T_out^2 + 1"},
    }
    return case


@pytest.mark.parametrize(
    "seed",
    [
        *(pytest.param(s, marks=any_ranks) for s in (*SITES[:4], *range(19), *LATER[:6])),
        *map(slow, (*range(19, 200), *LATER[6:], *SITES[4:])),
    ],
)
def test_differences_product_transpose_and_matrix_agree(comm, seed):
    with np.errstate(all="ignore"), Model(load_case(drawn(seed)), comm) as model:
        state, grid = initial_state(model, {}), model.grid
        floating = model.flow.leakage.free_regions(state)
        problem = Problem(model, System(model), floating, 0.01, [(30.0, state)])
        unknowns, random = problem.unknowns, np.random.default_rng([seed, comm.rank])
        shake, v, w = (unknowns.joined(random.normal(size=unknowns.shape)).ravel() for _ in "123")
        x = unknowns.of_state(state).ravel() + 0.05 * shake
        linear = problem.at(x.copy()).linearised()
        jacobian = linear.jacobian(problem.rate, linear.mass())
        product = jacobian.multiply(v)

        def assert_close(found, expected, tolerance):
            error, size = (
                grid.norms(f.reshape(-1, *grid.shape)) for f in (found - expected, expected)
            )
            assert (error <= tolerance * size).all()

        def dot(a, b):
            return comm.allreduce(np.sum((a * b).reshape(unknowns.shape) * grid.box.weights))

        ahead, behind = (problem.at(x + step * v).residual for step in (STEP, -STEP))
        assert_close((ahead - behind) / (2 * STEP), product, 1e-6)
        assert dot(jacobian.multiply_transposed(w), v) == pytest.approx(dot(w, product), rel=1e-9)

        # The solvers see the system from which the unknowns without continuity are eliminated.
        condensed, kept = jacobian.condensed, v[: unknowns.count * grid.size]
        assert_close(condensed.multiply(kept), condensed.reduced(product), 1e-9)
        assert_close(condensed.completed(kept, product), v, 1e-9)

        terms, ones = condensed.operator.coefficients, np.ones(unknowns.count)
        assembly = Assembly(unknowns, couplings_of(unknowns, terms), is_dissected=bool(seed % 2))
        assembly.fill(unknowns, terms, ones, ones)
        vector, image = assembly.matrix.createVecs()
        fields = kept.reshape(-1, *grid.shape)
        vector.array[:] = fields.ravel()[assembly._places]
        assembly.matrix.mult(vector, image)
        expected = condensed.multiply(kept)
        for own in jacobian.low_rank:  # these are not in the matrix
            expected -= unknowns.joined(
                (own.columns @ comm.allreduce(own.rows @ kept)).reshape(fields.shape)
            ).ravel()
        assembly.to_vector(grid.box, expected.reshape(fields.shape), vector)
        vector.axpy(-1, image)
        assert vector.norm() < 1e-9 * image.norm()
        assembly.close()


@pytest.mark.parametrize(
    "seed", [pytest.param(0, marks=any_ranks), 1, 2, 3, *map(slow, (*range(4, 40), *LATER[:20]))]
)
def test_an_imex_run_stays_at_rest_on_a_steady_state(comm, seed):
    """The IMEX step has operators of its own, which must be those of the system."""
    drawn = Combination(seed)
    drawn.command = "steady"
    case = drawn.case(5) | {"exact": drawn._exact(), "solver": {"tolerance": 1e-11}}
    case["time"] = {"end": 1e-3, "step": 2e-4, "scheme": "imex2"}
    with np.errstate(all="ignore"), Model(load_case(case), comm) as model:
        start = initial_state(model, {})
        problem = SteadyProblem(model, conserved_amounts(model, start.scalars))
        steady = find_steady(problem, start, lambda line: None).state
        stepper = Stepper(model, [replace(steady, fields=steady.fields.copy())], {})
        stepper.start()
        while not stepper.is_done:
            stepper.accept(stepper.propose())
        change = stepper.states[0].fields - steady.fields
        if model.flow.leakage.free_regions(steady).any():  # nothing holds the pressure's level
            change[len(steady.scalars)] -= model.grid.mean(change[len(steady.scalars)])
        moved = model.grid.norms(change)
        allowed = 1e-8 * model.grid.norms(steady.fields).max()
        if model.viscous and (model.darcy.inertia or "storage" in case["flow"]):
            # Pressure stabilisation then follows the step. Two grids' errors lie between.
            allowed += 2 * model.grid.norms(steady.velocity - start.velocity).max()
            moved[len(steady.scalars)] *= case["time"]["step"]
        assert moved.max() < allowed
