"""Errors are measured where things happen, however small or weak those are."""

import math
import re

import numpy as np
import pytest
from scipy.special import erfc
from support import box, column, example, slow

from parspec import examples


def puff(width, background="0"):
    """A Gaussian drifts by 25 of its first widths, and spreads to five times as wide."""
    edges = [*np.linspace(0, 1, 11)[1:], *(2**k for k in range(1, 8) if 2**k < width)]
    case = column(
        10,
        1,
        width,
        solute={"diffusivity": 0.004, "initial": f"{background} + A*exp(-(x - 0.15)^2/8e-4)"},
    )
    case["domain"] |= {"edges": {"x": edges}}
    case |= {"parameters": {"A": 1}, "time": {"end": 0.5, "step": "auto"}}
    case["boundary"] = {"xmin": {"u_normal": -1, "C": {"inflow": background}}, "xmax": {"p": 0}}
    case["output"] = {"probes": {"ahead": [0.72, 0.5], "behind": [0.58, 0.5]}}
    return case


@pytest.mark.parametrize("width", [1.5, 150])
def test_quiet_rock_does_not_dilute_the_error(solve, width):
    result = solve(puff(width), {"domain.degree": [14, 2]})
    found, exact = result.summary["diagnostics"], math.sqrt(8e-4 / 88e-4) * math.exp(-49 / 88)
    errors = [abs(found[f"C_{name}"] - exact) for name in ("ahead", "behind")]
    assert max(errors) < 0.02 * exact
    assert max(errors) / 4 < result.summary["time_errors"]["C"] < 4 * max(errors)


def test_a_weak_puff_on_a_gradient_is_as_accurate_as_a_strong_one(solve):
    changes = {"A": 1e-5, "domain.degree": [14, 2], "solver.advection": "convective"}
    changes |= {
        f"boundary.y{side}.C": {"gradient": sign} for side, sign in (("min", -1), ("max", 1))
    }
    found = solve(puff(1.5, "y"), changes).summary["diagnostics"]
    exact = 1e-5 * math.sqrt(8e-4 / 88e-4) * math.exp(-49 / 88)
    assert [found["C_ahead"] - 0.5, found["C_behind"] - 0.5] == pytest.approx([exact] * 2, rel=0.02)


def layer(rayleigh, amplitude, end, scheme):
    case = box(
        [4, 14],
        heat={"diffusivity": 1, "initial": f"1 - y + {amplitude}*cos(pi*x)*sin(pi*y)"},
        boundary={"ymin": {"T": 1}, "ymax": {"T": 0}},
        time={"end": end, "step": "auto", "scheme": scheme},
        diagnostics={"gain": f"4*mean(T*cos(pi*x)*sin(pi*y))/{amplitude}"},
    )
    case["domain"] |= {"x": [0, 2], "periodic": ["x"]}
    case["flow"]["force"] = [0, f"{rayleigh}*T"]
    return case


@pytest.mark.parametrize("scheme", ["imex2", "bdf2", slow("imex3")])
@pytest.mark.parametrize(
    ("rayleigh", "amplitude", "end", "growth"),
    [
        ("42*(1 + cos(20*t))", 1e-6, math.pi, 21 * math.pi),
        ("30", 1e-6, 1, 15),
        slow("42*(1 - cos(3*t))", 1e-6, 2 * math.pi / 3, 14 * math.pi),
        slow("84*(mod(t, 0.2) < 0.1)", 1e-7, 1, 21),
        slow("44", 1e-9, 4, 88),
    ],
)
@pytest.mark.sampled
def test_a_weak_roll_is_followed_whether_it_grows_or_decays(
    solve, scheme, rayleigh, amplitude, end, growth
):
    """Its rate of growth is Ra/2 − 2π²."""
    summary = solve(layer(rayleigh, amplitude, end, scheme)).summary
    exact = math.exp(growth - 2 * math.pi**2 * end)
    assert summary["diagnostics"]["gain"] == pytest.approx(exact, rel=0.05)
    error = abs(summary["diagnostics"]["gain"] - exact)
    assert summary["time_errors"]["T"] > error * amplitude / 5
    if (amplitude, scheme) in ((1e-7, "bdf2"), (1e-9, "imex3")):
        pytest.xfail("so near the solver's tolerance, the estimate is too high and warns")
    # An estimate of 5% gets a warning, and may be up to 4 times the true error.
    assert all("steps are too long" in own and error > exact / 80 for own in summary["warnings"])


def test_long_given_steps_get_a_warning_whose_advice_helps(solve):
    case = column(10, 20, 100, solute={"diffusivity": 0.1}, time={"end": 40, "step": 2})
    case["boundary"] = {"xmin": {"u_normal": -1, "C": {"inflow": 1}}, "xmax": {"p": 0}}
    case["output"] = {"probes": {"gauge": [44, 0.5]}}
    (warning,) = solve(case).summary["warnings"]
    assert warning.startswith("the time steps are too long")
    advice = dict(re.findall(r'(time\.\w+) = "(\w+)"', warning))
    better = solve(case, advice).summary
    assert better["diagnostics"]["C_gauge"] == pytest.approx(erfc(1) / 2, abs=0.01)
    assert not any("time steps" in own for own in better["warnings"])
    warning = solve(case, advice | {"time.tolerance": 0.05}).summary["warnings"][-1]
    tolerance = float(re.findall(r"time.tolerance = (\S+),", warning)[0])
    better = solve(case, advice | {"time.tolerance": tolerance}).summary
    assert not any("time steps" in own for own in better["warnings"])


def test_the_filter_leaves_a_store_its_heat(solve):
    """The limit on fine grids, without the filter and the clip, is 0.8605."""
    year = 3.15576e7
    case = box([6, 2], time={"end": year, "step": year / 200, "scheme": "bdf2"})
    case["domain"] |= {"x": [0, 400], "y": [0, 30], "axisymmetric": True, "edges": "auto"}
    case["heat"] = {
        "capacity": 0.646,
        "diffusivity": 5.26e-7,
        "dispersivity": [1, 0.1],
        "initial": 12,
    }
    case["wells"] = {
        "hot": {"at": [0, [0, 30]], "radius": 3, "rate": f"0.02*sin(2*pi*t/{year})", "T": 60}
    }
    result = solve(case | {"boundary": {"xmax": {"p": 0, "T": {"inflow": 12}}}})
    taken = np.maximum(-np.sin(2 * math.pi * result.series["time"] / year), 0)
    recovered = np.average((result.series["T_hot"] - 12) / 48, weights=taken)
    assert result.summary["stabilisation"]["T"]["filtered_steps"] > 100
    assert recovered == pytest.approx(0.8605, abs=0.02)


def test_steps_do_not_chase_what_each_projection_does_to_a_viscous_flow(solve):
    """That change is the same however short a step is, and so seems to speed up as they shrink."""
    changes = {"domain.degree": [32, 8], "time.end": 2e-5, "output.every": 2e-5}
    assert solve(examples.document("porous-bed"), changes).summary["time"] == 2e-5


def test_an_oscillation_grows_beneath_noise_that_dies_out(solve):
    """At Ra = 63 it grows at the rate (63 − 61.848)/4, which long steps would damp away."""
    changes = {"Ra": 63, "domain.degree": 6, "heat.initial": "1 - y + 0.01*noise(1)"}
    series = solve(
        example("double-diffusive"), changes | {"time": {"end": 400, "step": "auto"}}, steps=550
    ).series
    early, late = (series["max_speed"][abs(series["time"] - t) < 0.38].max() for t in (1.5, 3.02))
    assert math.log(late / early) / 1.52 == pytest.approx(0.288, rel=0.2)
