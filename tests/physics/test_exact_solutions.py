"""Solutions that are linear in time, so that backward Euler leaves only the error in space."""

import math

import numpy as np
import pytest
from support import any_ranks

FORMS = {
    "value": "exact",
    "gradient": {"gradient": "exact"},
    "flux": {"flux": "exact"},
    "transfer": {"transfer": "2 + x + y", "ambient": "exact"},
}


def manufactured(dimension=2):
    z = "z" if dimension == 3 else "0"
    return {
        "domain": {"x": [0.2, 1], "y": [-0.5, 0.6], "degree": [13, 14]}
        | ({"z": [0, 0.5], "degree": [11, 12, 9]} if dimension == 3 else {}),
        "flow": {"alpha": 2},
        "heat": {"diffusivity": 1.5, "dufour": 0.3},
        "solute": {"diffusivity": 0.8, "soret": -0.2},
        "exact": {
            "u": [f"(1 + t)*sin(x)*cos(y) + {z}", "-(1 + t)*cos(x)*sin(y)", "t*x*y"][:dimension],
            "p": f"t*cos(x + y) + x*y + {z}^2",
            "T": f"(1 + t)*sin(x + 0.5*y + {z})",
            "C": f"exp(0.5*x - y) + t*x*(y + {z})",
        },
        "time": {"end": 0.2, "step": 0.1},
        "solver": {"tolerance": 1e-12},
    }


def error(solve, changes, dimension=2):
    return solve(manufactured(dimension), changes).summary["errors"]["total"]


@pytest.mark.parametrize("heat", FORMS)
@pytest.mark.parametrize("solute", FORMS)
def test_every_pair_of_conditions_on_a_face(solve, heat, solute):
    face = {"T": FORMS[heat], "C": FORMS[solute]}
    assert error(solve, {"boundary.xmin": face, "boundary.ymax": face}) < 1e-8


@any_ranks
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("inertia", [0, 0.5])
def test_all_forms_at_once(solve, dimension, inertia):
    top = "xyz"[dimension - 1]
    changes = {
        "flow.inertia": inertia,
        "boundary.xmin": {"T": FORMS["gradient"], "C": FORMS["value"], "p": "exact"},
        "boundary.xmax": {"T": FORMS["flux"], "C": FORMS["transfer"]},
        f"boundary.{top}max": {"T": FORMS["transfer"], "C": FORMS["gradient"], "p": "exact"},
    }
    assert error(solve, changes, dimension) < 1e-7


@pytest.mark.parametrize(
    "key",
    "flow.alpha flow.force heat.capacity heat.diffusivity heat.dufour heat.source "
    "solute.porosity solute.diffusivity solute.soret solute.source".split(),
)
def test_each_coefficient_may_depend_on_everything(solve, key):
    formula = "0.6 + 0.1*(x*y + t + 0.3*T*C)"
    # A step differences the amount, which is linear in time only if it is linear in its scalar.
    own = {"heat.capacity": "T", "solute.porosity": "C"}.get(key)
    formula = formula.replace(own, "1") if own else formula
    value = [formula, "1 + T^2"] if key.startswith("flow") else formula
    assert error(solve, {key: value, "boundary.xmax.T": FORMS["gradient"]}) < 1e-8


def test_a_coefficient_that_is_a_field_itself(solve):
    assert error(solve, {"solute.diffusivity": "C", "heat.capacity": "C"}) < 1e-8


@pytest.mark.parametrize(
    "changes", [{"solute.porosity": "C"}, {"solute.stored": "C^2/2 + 0.1*T*C + t*x*C"}]
)
def test_an_amount_that_is_quadratic_in_time_errs_only_in_the_first_step(solve, changes):
    """That is backward Euler's, and its error dies away."""
    changes = changes | {"time": {"end": 1, "step": 0.02, "scheme": "bdf2"}}
    assert error(solve, changes) < 1e-8


@pytest.mark.parametrize("absent", [["T"], ["C"], ["T", "C"]])
def test_either_scalar_may_be_absent(solve, absent):
    case = manufactured()
    del case["heat"]["dufour"], case["solute"]["soret"]
    for name in absent:
        del case["heat" if name == "T" else "solute"], case["exact"][name]
    result = solve(case)
    assert result.summary["errors"]["total"] < 1e-8
    assert not set(absent) & set(result.snapshots[-1].names)


@any_ranks
@pytest.mark.parametrize("periodic", ["x", "y", "xy", "z", "xz", "xyz"])
def test_periodic_axes_in_any_combination(solve, periodic):
    dimension = 2 + ("z" in periodic)
    case, z = manufactured(dimension), "z" if dimension == 3 else "0"
    axes = "xyz"[:dimension]
    case["domain"] = {axis: [0, "2*pi" if axis in periodic else 1] for axis in axes}
    case["domain"] |= {"periodic": list(periodic), "degree": [12, 13, 10][:dimension]}
    case["exact"] = {
        "u": ["(1 + t)*sin(x)*cos(y) - 3", f"-(1 + t)*cos(x)*sin(y) + sin({z})", "t*cos(x)"][
            :dimension
        ],
        "p": f"t*cos(x + y) + sin({z})",
        "T": f"(1 + t)*sin(x + y + {z})",
        "C": f"cos(x - y) + t*sin(x)*cos({z})",
    }
    assert solve(case, {"heat.diffusivity": "2 + 0.3*sin(x)"}).summary["errors"]["total"] < 1e-7


def test_conditions_against_a_solution_worked_out_by_hand(solve):
    """T = 1 + 2x and C = 3 − x have the fluxes 1.5·2 − 0.3 = 2.7 and −0.2·2 − 0.8 = −1.2."""
    case = manufactured()
    del case["exact"]
    case["domain"]["x"] = [0, 1]
    case["boundary"] = {
        "xmin": {"T": {"gradient": -2}, "C": 3},
        "xmax": {"T": {"transfer": 0.9, "ambient": 6}, "C": {"flux": -1.2}},
    }
    result = solve(case, command="steady")
    snapshot = result.snapshots[-1]
    np.testing.assert_allclose(snapshot["T"][0], 1 + 2 * snapshot["x"], atol=1e-10)
    np.testing.assert_allclose(snapshot["C"][0], 3 - snapshot["x"], atol=1e-10)
    fluxes = [
        result.summary["diagnostics"][f"flux_{f}_x{side}"] for f in "TC" for side in ("min", "max")
    ]
    assert fluxes == pytest.approx([-2.7, 2.7, 1.2, -1.2])


@any_ranks
def test_a_value_on_part_of_a_face(solve):
    """T has no flux through x = 0.2, so it is the solution wherever on that face it is fixed."""
    case = manufactured()
    del case["heat"]["dufour"]
    case["exact"]["T"] = "(1 + t)*cos(x - 0.2)*exp(y)"
    patch = {"value": "where(y < 0, (1 + t)*exp(y), 99)", "where": "y < 0"}
    assert solve(case, {"boundary.xmin.T": patch}).summary["errors"]["total"] < 1e-8


def test_a_radiating_wall(solve):
    case = {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": 4},
        "heat": {"diffusivity": 1, "initial": 1},
        "boundary": {"xmin": {"T": 2}, "xmax": {"T": {"flux": "-T^4"}}},
    }
    assert solve(case, command="steady").summary["diagnostics"]["flux_T_xmin"] == pytest.approx(1)


@any_ranks
def test_fluxes_where_values_meet_at_edges(solve):
    case = manufactured()
    case["exact"] |= {"T": "x^2*y + t", "C": "x*y"}
    found = solve(case).summary["diagnostics"]
    # Along y, the flux of T is 1.5 x² + 0.3 x; along x it is 3 x y + 0.3 y.
    assert found["flux_T_ymax"] == pytest.approx(1.5 * 0.992 / 3 / 0.8 + 0.3 * 0.6)
    assert found["flux_T_xmin"] == pytest.approx(-(3 * 0.2 + 0.3) * 0.05)


def test_inertia_starts_the_flow_as_theory_says(solve):
    case = {
        "domain": {"x": [0, 2], "y": [0, 1], "degree": 4},
        "flow": {"inertia": 2, "alpha": [3, 7]},
        "boundary": {"xmin": {"p": 12}, "xmax": {"p": 0}},
        "time": {"end": 1, "step": 0.002, "scheme": "bdf2"},
    }
    result = solve(case)
    np.testing.assert_allclose(result.snapshots[-1]["ux"], 2 * (1 - math.exp(-1.5)), rtol=1e-5)
    np.testing.assert_allclose(
        result.snapshots[0]["p"][0], 12 - 6 * result.snapshots[0]["x"], atol=1e-10
    )


def test_a_mean_flow_does_not_excite_the_highest_fourier_mode(solve):
    case = {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": [8, 2], "periodic": ["x"]},
        "flow": {"inertia": 0, "force": [-10, 0]},
        "heat": {"diffusivity": 1e-3, "initial": "cos(8*pi*x)"},
        "time": {"end": 0.5, "step": 0.005, "scheme": "bdf2"},
        "solver": {"advection": "convective"},
    }
    assert solve(case).snapshots[-1]["T"].max() == pytest.approx(
        math.exp(-0.5e-3 * (8 * math.pi) ** 2), rel=1e-4
    )
