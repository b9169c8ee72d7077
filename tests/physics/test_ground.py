"""Layers, patches and rough rock, on grids of several elements."""

import math

import numpy as np
import pytest
from support import any_ranks, assert_same_fields, convecting, example, first_on_any_ranks

from parspec.case.load import load_case
from parspec.grid.grid import Grid
from parspec.parallel.runtime import MPI

ONE_STEP = {"end": 1, "step": 1}
SOLVERS = [
    {},
    {"solver.preconditioner": "low-order"},
    {"solver.operator": "assembled", "solver.preconditioner": "ilu"},
    {"solver.operator": "assembled", "solver.preconditioner": "block"},
]

#: A case, its command, the key that jumps, and a diagnostic with its exact value.
HIDDEN = {
    "a clay bed": (
        {
            "domain": {"x": [0, 100], "y": [0, 100], "degree": 12},
            "flow": {"inertia": 0, "alpha": "where(41 < y < 43, 1e4, 1)"},
            "heat": {"diffusivity": 1},
            "boundary": {"ymin": {"p": 1, "T": 1}, "ymax": {"p": 0, "T": 0}},
        },
        ("steady", "flow.alpha", "max_speed", 1 / (98 + 2e4)),
    ),
    "a heater": (
        {
            "domain": {"x": [0, 50], "y": [0, 50], "degree": 8},
            "heat": {"diffusivity": 2.5, "source": "100*(abs(x - 21) < 0.5)*(abs(y - 21) < 0.5)"},
            "time": ONE_STEP,
        },
        ("run", "heat.source", "mean_T", 100 / 2500),
    ),
    "an inlet": (
        {
            "domain": {"x": [0, 1], "y": [0, 1], "degree": 16},
            "flow": {"inertia": 0},
            "boundary": {"xmin": {"u_normal": "-20*(0.525 < y < 0.575)"}, "xmax": {"u_normal": 1}},
            "time": ONE_STEP,
            "output": {"probes": {"out": [1, 0.5]}},
        },
        ("run", "boundary.xmin.u_normal", "ux_out", 1),
    ),
    "a front": (
        {
            "domain": {"x": [0, 2], "y": [0, 1], "degree": 12},
            "flow": {"inertia": 0, "force": [0, "-20*C"]},
            "solute": {"diffusivity": 1, "initial": "x < 1"},
            "time": {"end": 0.01, "step": 0.002},
        },
        ("run", "solute.initial", "mean_C", 0.5),
    ),
}


@any_ranks
@pytest.mark.parametrize("name", HIDDEN)
def test_a_jump_is_right_with_edges_and_named_without(solve, name):
    case, (command, key, diagnostic, exact) = HIDDEN[name]
    result = solve(case, {"domain.edges": "auto"}, command)
    assert result.summary["diagnostics"][diagnostic] == pytest.approx(exact, rel=1e-8)
    assert not any("jumps" in warning for warning in result.summary["warnings"])
    assert solve(case, {}, command).summary["warnings"][0].startswith(f"{key} jumps at")


def test_no_error_estimate_vouches_for_a_hidden_bed(solve):
    result = solve(HIDDEN["a clay bed"][0], command="steady", estimate_error=True)
    assert not any(result.summary["error_estimates"].values())


def test_the_advice_names_the_element_and_watches_the_velocity(solve):
    case = HIDDEN["an inlet"][0]
    changes = {"boundary.xmin.u_normal": "-1 - 0.5*cos(14*pi*y)*(y > 0.5)", "domain.degree": 8}
    warnings = solve(
        case, changes | {"domain.elements": [1, 2], "boundary.xmax": {"p": 0}}
    ).summary["warnings"]
    assert any("in the element from y = 0.5 to 1" in warning for warning in warnings), warnings


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("permeability", "wavenumber", "rayleigh"),
    [
        ("where(y < 0.5, 1, 0.1)", 4.24803, 110.460310),
        ("where(y < 0.5, 1, 0.01)", 5.22961, 130.156291),
        ("where(0.4 < y < 0.6, 0.1, 1)", 2.42442, 88.167386),
        ("where(0.45 < y < 0.55, 0.01, 1)", 4.47193, 133.579903),
    ],
)
def test_onsets_in_layers(solve, permeability, wavenumber, rayleigh):
    """Against transfer matrices."""
    changes = {
        "flow.alpha": f"1/{permeability}",
        "domain": {"x": [0, math.pi / wavenumber], "y": [0, 1], "degree": 12, "edges": "auto"},
        "parameters.Ra": 80,
    }
    result = solve(example("onset"), changes, "stability", critical="Ra")
    assert result.summary["critical"]["value"] == pytest.approx(rayleigh, rel=1e-8)


def two_rocks(key):
    """A coefficient is 1 below y = 0.4 and 10 above. The fields have the kink that makes the flux
    continuous, and the sources follow by hand: each field is t cos(π x) g(y).
    """
    c = "where(y < 0.4, 1, 10)"
    slope = c if key == "heat.diffusivity" else "1"
    field = f"cos(pi*x)*sin(3*(y - 0.4))/{slope}"
    capacity = c if key == "heat.capacity" else "1"
    # One step of backward Euler is exact for a field that is linear in time. It ends at t = 1.
    source = f"{field}*({capacity} + {slope}*(pi^2 + 9))"
    wall = {"T": f"t*{field}"}
    case = {
        "domain": {"x": [0, 1], "y": [0, 1], "edges": "auto"},
        "heat": {"diffusivity": slope, "capacity": capacity, "source": source},
        "boundary": {"ymin": wall, "ymax": wall},
        "time": ONE_STEP,
        "solver": {"tolerance": 1e-13},
    }
    if key == "flow.alpha":  # the same for the pressure, with a force for its source
        force = f"-(pi + 9/pi)*sin(pi*x)*sin(3*(y - 0.4))/{c}"
        case["flow"] = {"inertia": 0, "alpha": f"1/{c}", "force": [force, 0]}
        del case["heat"]
        wall = {"p": f"cos(pi*x)*sin(3*(y - 0.4))/{c}"}
        case["boundary"] = {"ymin": wall, "ymax": wall}
    return case


def error_of(solve, key, changes):
    snapshot = solve(two_rocks(key), changes).snapshots[-1]
    x, y = np.meshgrid(np.linspace(0, 1, 23), np.linspace(0, 1, 47))
    slope = np.where(y < 0.4, 1, 1 if key == "heat.capacity" else 10)
    exact = np.cos(np.pi * x) * np.sin(3 * (y - 0.4)) / slope
    found = snapshot.evaluate("p" if key == "flow.alpha" else "T", x, y)
    return np.abs(found - exact).max()


@pytest.mark.parametrize(
    "key", first_on_any_ranks("flow.alpha", "heat.diffusivity", "heat.capacity")
)
def test_errors_fall_exponentially_across_a_jump(solve, key):
    errors = [error_of(solve, key, {"domain.degree": degree}) for degree in (4, 8, 12, 16)]
    assert errors[0] > 1e3 * errors[1] > 1e6 * errors[2]
    assert errors[3] < 1e-12


@pytest.mark.parametrize("key", ["flow.alpha", "heat.diffusivity", "heat.capacity"])
@pytest.mark.parametrize("degree", [2, 4])
def test_the_order_in_the_element_size_is_the_degree_plus_one(solve, key, degree):
    coarse, fine = (
        error_of(solve, key, {"domain.degree": degree, "domain.elements": n}) for n in (5, 20)
    )
    assert math.log(coarse / fine, 4) == pytest.approx(degree + 1, abs=0.3)


@pytest.mark.parametrize("contrast", first_on_any_ranks(1e12, 3, 1.01))
@pytest.mark.parametrize("across", ["x", "y", "z"])
def test_layers_are_solved_directly_at_any_contrast(solve, across, contrast):
    """In series, resistances add up."""
    layers = f"where(0.3 < {across} < 0.5, {contrast}, 1)"
    case = {
        "domain": {"x": [0, 1], "y": [0, 1], "z": [0, 1], "degree": 3, "edges": "auto"},
        "flow": {"inertia": 0, "alpha": layers},
        "heat": {"diffusivity": f"1/{layers}", "capacity": f"1 + ({across} > 0.3)"},
        "boundary": {f"{across}min": {"p": 1, "T": 1}, f"{across}max": {"p": 0, "T": 0}},
        "time": {"end": 1e-3, "step": 1e-3, "scheme": "imex2"},
    }
    result = solve(case)
    assert [result.summary["solver"][name]["iterations"] for name in ("pressure", "heat")] == [0, 0]
    middle = result.snapshots[-1].evaluate(f"u{across}", 0.4, 0.4, 0.4)
    assert middle == pytest.approx(1 / (0.8 + 0.2 * contrast), rel=1e-9)


def rough(folder, comm, shape, degree):
    """Cells of independent permeabilities, evenly spread over six decades."""
    permeability = 10 ** np.random.default_rng(1).uniform(-3, 3, shape)
    if comm.rank == 0:
        np.save(folder / "K.npy", permeability)
    comm.Barrier()
    return permeability, {
        "domain": {name: [0, n] for name, n in zip("xyz", shape[::-1], strict=False)}
        | {"degree": degree, "edges": "auto"},
        "fields": {"K": {"file": str(folder / "K.npy"), "cells": True}},
        "flow": {"inertia": 0, "alpha": "1/K"},
        "boundary": {"xmin": {"p": shape[-1]}, "xmax": {"p": 0}},
        "time": ONE_STEP,
    }


@any_ranks
@pytest.mark.parametrize(("shape", "degree"), [((10, 20), 2), ((10, 20), 6), ((5, 6, 7), 3)])
def test_rough_rock_takes_few_iterations_and_lies_within_its_bounds(
    solve, shared_path, comm, shape, degree
):
    """The bounds of Cardwell and Parsons: tubes that exchange nothing, and level slices."""
    permeability, case = rough(shared_path, comm, shape, degree)
    result = solve(case)
    assert 0 < result.summary["solver"]["pressure"]["iterations"] < 80
    grid = Grid(load_case(case).domain, MPI.COMM_SELF)
    effective = grid.mean(result.snapshots[-1]["ux"])
    tubes = np.mean(1 / np.mean(1 / permeability, axis=-1))
    slices = 1 / np.mean(1 / permeability.reshape(-1, shape[-1]).mean(axis=0))
    assert tubes < effective < slices


def test_cells_along_the_flow_carry_their_mean(solve, tmp_path):
    (tmp_path / "K.csv").write_text("1,1\n100,100\n100,100\n1,1\n")
    field = {"file": str(tmp_path / "K.csv"), "interpolation": "nearest"}
    case = {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": 4, "edges": "auto"},
        "flow": {"inertia": 0, "alpha": "1/K"},
        "boundary": {"xmin": {"p": 1}, "xmax": {"p": 0}},
        "time": ONE_STEP,
    }
    snapshot = solve(case, {"fields.K": field | {"cells": True}}).snapshots[-1]
    speeds = snapshot.evaluate("ux", 0.5, (np.arange(100) + 0.5) / 100)
    assert speeds.mean() == pytest.approx(50.5, rel=1e-12)
    warnings = solve(case, {"fields.K": field}).summary["warnings"]
    assert any("set cells = true" in warning for warning in warnings)


@pytest.mark.parametrize("scheme", first_on_any_ranks("imex2", "euler", "bdf2"))
def test_every_solver_gives_the_same_on_elements(solve, scheme):
    case = convecting(scheme, step=0.001, end=0.004)
    case["domain"] |= {"degree": 5, "elements": [2, 3], "edges": "auto", "grading": {"xmin": 2}}
    case["flow"]["alpha"] = "(20 + T^2)*where(y < 0.3, 3, 1)"
    case["solver"] |= {"tolerance": 1e-11}
    first, *others = (solve(case, changes) for changes in SOLVERS)
    for other in others:
        assert_same_fields(first, other, 1e-8)


@any_ranks
def test_a_state_moves_between_any_two_grids(solve):
    """A polynomial that every one of them holds."""
    case = {
        "domain": {"x": [0, 2], "y": [0, 1], "degree": 4, "elements": [3, 2]},
        "heat": {"diffusivity": 1, "initial": "x^3*y^2 - y", "source": "-6*x*y^2 - 2*x^3"},
        "boundary": {face: {"T": "x^3*y^2 - y"} for face in ("xmin", "xmax", "ymin", "ymax")},
        "time": {"end": 1e-9, "step": 1e-9},
    }
    result = solve(case)
    for domain in ({"domain.elements": 1}, {"domain.edges": {"y": [0.1, 0.7]}, "domain.degree": 3}):
        result = solve(case, domain | {"heat.initial": 0}, start_from=result.folder)
        snapshot = result.snapshots[0]
        x, y = snapshot["x"], snapshot["y"][:, None]
        assert np.all(np.diff(x) > 0)
        assert np.all(np.diff(snapshot["y"]) > 0)
        np.testing.assert_allclose(snapshot["T"], x**3 * y**2 - y, atol=1e-12)
