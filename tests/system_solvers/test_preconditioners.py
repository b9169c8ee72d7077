"""Every preconditioner of the whole system gives the same steady states and eigenvalues."""

import math

import pytest
from support import any_ranks, box, cli, example, first_on_any_ranks, save

from parspec.errors import InputError
from parspec.parallel import machine
from parspec.stepping import choice
from parspec.system_solvers import solver

EACH = first_on_any_ranks("lu", "ilu", "block", "tensor", "low-order")


def layer(rayleigh, viscosity=0):
    return box(
        [3, 17],
        parameters={"Ra": rayleigh},
        flow={"inertia": 0, "viscosity": viscosity, "force": [0, "Ra*T"]},
        heat={"diffusivity": 1, "initial": "1 - y"},
        boundary={"ymin": {"T": 1}, "ymax": {"T": 0}},
    ) | {"domain": {"x": [0, 2], "y": [0, 1], "periodic": ["x"], "degree": [3, 17]}}


@pytest.mark.parametrize("preconditioner", EACH)
def test_the_growth_rate_of_a_layer(solve, preconditioner):
    """Horton, Rogers and Lapwood: Ra/2 − 2π² for square rolls."""
    result = solve(layer(50), {"solver.preconditioner": preconditioner}, "stability", count=2)
    assert result.summary["eigenvalues"][0][0] == pytest.approx(25 - 2 * math.pi**2, rel=1e-8)
    assert preconditioner in (result.folder / "run.log").read_text().partition("\nstability:")[2]


@pytest.mark.parametrize("preconditioner", EACH)
def test_the_nusselt_number_of_a_cavity(solve, preconditioner):
    changes = {"solver.preconditioner": preconditioner, "domain.degree": 24, "parameters.Ra": 100}
    result = solve(example("cavity"), changes, "steady")
    assert result.series["Nu"][-1] == pytest.approx(3.1113, abs=2e-4)


def test_the_onset_in_a_brinkman_layer(solve):
    case = layer(50, 0.01)
    case["domain"] |= {"x": [0, "2*pi/3.23103"], "degree": [3, 31]}
    found = solve(case, {}, "stability", critical="Ra").summary["critical"]
    assert found["value"] == pytest.approx(60.3978209, abs=1e-7)


@any_ranks
def test_lu_needs_no_mumps(solve, monkeypatch):
    monkeypatch.setattr(solver, "has_mumps", lambda: False)
    monkeypatch.setattr(choice, "has_mumps", lambda: False)
    changes = {"solver.preconditioner": "lu", "domain.degree": 24, "parameters.Ra": 100}
    result = solve(example("cavity"), changes, "steady")
    assert result.series["Nu"][-1] == pytest.approx(3.1113, abs=2e-4)


def test_factors_that_do_not_fit_are_not_chosen_and_are_refused(solve, monkeypatch):
    def log(changes):
        result = solve(layer(50, 0.01), {"domain.degree": [3, 31]} | changes, "stability", count=1)
        return (result.folder / "run.log").read_text()

    assert "with lu" in log({})
    monkeypatch.setattr(solver, "room_for_factors", lambda case, comm: 0.0)
    assert "with lu" not in log({})
    monkeypatch.setattr(machine, "memory_limit", lambda ranks: (2e9, "this machine has"))
    with pytest.raises(InputError, match='preconditioner = "auto"'):
        log({"solver.preconditioner": "lu", "domain.degree": [127, 128]})


def test_check_tells_what_the_factors_would_take(tmp_path):
    name = save(layer(50), tmp_path)
    assert "should they turn out faster" in cli("check", name, cwd=tmp_path).stdout
    huge = cli("check", name, "--set", "domain.degree=[511, 512]", cwd=tmp_path).stdout
    assert "too much to be used here" in huge


def test_tensor_says_that_it_cannot_leave_out_sealed_rock(solve):
    case = box(
        4, boundary={"xmin": {"p": 1}, "xmax": {"p": 0}}, solver={"preconditioner": "tensor"}
    )
    case["flow"]["alpha"], case["domain"]["elements"] = "where(y > 0.5, inf, 1)", 2
    assert any("sealed rock" in own for own in solve(case, {}, "steady").summary["warnings"])
