"""The same flow in SI units, where the coefficients are far from 1."""

import pytest
from support import example

LENGTH, DIFFUSIVITY, ALPHA = 200, 1e-6, 1e9
TIME = LENGTH**2 / DIFFUSIVITY


@pytest.mark.parametrize(
    ("command", "changes"),
    [
        ("run", {}),
        ("run", {"solver.preconditioner": "ilu"}),
        ("run", {"solver.preconditioner": "low-order"}),
        ("run", {"time.step": "auto", "time.scheme": "imex2"}),
        ("steady", {}),
    ],
)
def test_the_cavity_in_si_units(solve, command, changes):
    case = example("cavity") | {"time": {"end": TIME, "step": 0.02 * TIME}, "output": {}}
    case["domain"] = {"x": [0, LENGTH], "y": [0, LENGTH], "degree": 20}
    case["flow"] |= {
        "alpha": ALPHA,
        "force": [0, f"{ALPHA * DIFFUSIVITY / LENGTH}*Ra*(T - 290)/10 - 9810"],
    }
    case["heat"] = {"diffusivity": DIFFUSIVITY, "initial": 295}
    case["boundary"] = {"xmin": {"T": 300}, "xmax": {"T": 290}}
    flux = solve(case, changes, command).summary["diagnostics"]["flux_T_xmin"]
    assert flux * LENGTH / DIFFUSIVITY / 10 == pytest.approx(3.111353, rel=1e-5)
