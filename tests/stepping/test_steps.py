"""Automatic steps miss nothing, and a run starts from a flow that meets its walls."""

import math
import re

import pytest
from support import SCHEMES, box, column, decaying_wave, slow


@pytest.mark.parametrize("scheme", SCHEMES[1:])
def test_a_short_run_of_a_pump_moves_a_wave(solve, scheme):
    case = box(
        [16, 2],
        solute={"diffusivity": 1e-6, "initial": "cos(2*pi*x)"},
        time={"end": 6, "step": "auto", "scheme": scheme},
        diagnostics={"shift": "atan2(mean(C*sin(2*pi*x)), mean(C*cos(2*pi*x)))/(2*pi)"},
    )
    result = solve(case, {"domain.periodic": ["x"], "flow.force": ["(t > 5)*(t < 5.02)", 0]})
    assert result.summary["diagnostics"]["shift"] == pytest.approx(0.02, rel=5e-3)


@pytest.mark.parametrize("scheme", ["imex2", "imex3"])
def test_an_impulsive_start_keeps_the_order(solve, scheme):
    """The centre of a pulse moves with the flow, which is 1 from the first instant on."""
    case = column(
        32,
        1,
        solute={"diffusivity": 0.002, "initial": "exp(-((x - 0.4)/0.1)^2)"},
        boundary={"xmin": {"u_normal": -1, "C": {"inflow": 0}}, "xmax": {"u_normal": 1}},
        time={"end": 0.1, "step": 0.001, "scheme": scheme},
        diagnostics={"centre": "mean(x*C)/mean(C)"},
    )
    result = solve(case, {"flow.inertia": 1})
    assert result.summary["diagnostics"]["centre"] == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("scheme", ["imex2", "bdf2", "imex3", slow("euler")])
def test_a_weak_mode_grows_at_its_rate(solve, scheme):
    case = box(
        [8, 14],
        heat={"diffusivity": 1, "initial": "1 - y + 1e-8*cos(pi*x)*sin(pi*y)"},
        boundary={"ymin": {"T": 1}, "ymax": {"T": 0}},
        time={"end": 0.25, "step": "auto", "scheme": scheme},
        diagnostics={"gain": "2e8*sqrt(mean((T - 1 + y)^2))"},
    )
    result = solve(case, {"domain.x": [0, 2], "domain.periodic": ["x"], "flow.force": [0, "100*T"]})
    gain = math.exp((50 - 2 * math.pi**2) / 4)
    assert result.summary["diagnostics"]["gain"] == pytest.approx(gain, rel=0.02)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("step", ["auto", 2.5e-3])
def test_the_log_tells_the_time_error(solve, scheme, step):
    # Later, the errors of a given first step and of all the others would happen to cancel.
    result = solve(decaying_wave(scheme, step, 16), {"time.end": 0.02})
    (told,) = re.findall(r"time error: about (\S+) in T", (result.folder / "run.log").read_text())
    error = abs(result.series["T_corner"][-1] - math.exp(-0.1 * math.pi**2))
    assert error / 4 < float(told) < 4 * error
    assert result.summary["time_errors"]["T"] == pytest.approx(float(told), rel=0.05)
