"""Formulas of time: their integrals, jumps and corners, against values by hand."""

import math

import numpy as np
import pytest
from support import box

from parspec.case.load import load_case
from parspec.checks.schedule import Schedule
from parspec.formulas.expression import Formula
from parspec.formulas.parser import from_callable, parse
from parspec.formulas.step_time import StepTime
from parspec.timeline.means import StepMeans


def integral(formula, end, steps=7, **others):
    formula = from_callable(formula, Formula) if callable(formula) else parse(formula, Formula, 2)
    mean, ends = StepMeans(end)(formula), np.linspace(0, end, steps + 1).tolist()
    times = (StepTime.of(b, ((1.0, a, b),), b) for a, b in zip(ends, ends[1:], strict=False))  # noqa: RUF007
    return sum(mean({"t": time, **others}) for time in times) * end / steps


@pytest.mark.parametrize(
    ("formula", "end", "exact"),
    [
        ("exp(-((t - 0.5217)/1e-7)^2)", 1, 1e-7 * math.sqrt(math.pi)),
        ("1000*t + ((t - 0.3)^2 < 1e-12)/2e-6", 1, 501),
        ("sin(t) > 0.999999", 100, 32 * math.acos(0.999999)),
        ("1/(1 + 1e12*(t - 0.4)^2)", 1, 1e-6 * (math.atan(6e5) + math.atan(4e5))),
        ("max(1 - 1e5*abs(t - 0.77), 0)", 1, 1e-5),
        ("mod(t, 1) < 1e-3", 3650, 3.65),
        ("floor(t)*mod(t, 1)", 100, 4950 / 2),
        ("max(sin(2000*t), 0)", math.pi, 1),
        ("exp(-t/10)", 1e9, 10),
        ("sqrt(t)", 9, 18),
        ("where(t > 1, sqrt(t - 1), 0)", 5, 16 / 3),
        ("tanh((t - 0.25)/1e-8)", 1, 0.5),
        (lambda t: np.where(t < 0.3, 2.0, 5.0), 1, 4.1),
        (lambda t: 2.0 if t < 0.3 else 5.0, 1, 4.1),
    ],
)
def test_the_means_of_any_steps_add_up_to_the_integral(formula, end, exact):
    assert integral(formula, end) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize(
    ("formula", "exact"),
    [
        ("x*(t < 0.3) - 2*t*C", lambda x: 0.3 * x - 3),
        ("where(t < 0.3, x - C, log(x))", lambda x: 0.3 * (x - 3) + 0.7 * np.log(x)),
        ("where(x < 1.5, t, 1 + C*t)*t", lambda x: np.where(x < 1.5, 1 / 3, 1.5)),
        ("sin(x - 30*t)*C", lambda x: (np.cos(x - 30) - np.cos(x)) / 10),
        ("exp(-((t - 0.4)/1e-5)^2 - x^2)", lambda x: 1e-5 * math.sqrt(math.pi) * np.exp(-(x**2))),
        ("x < 2 and 0.4 < t < 0.40001", lambda x: 1e-5 * (x < 2)),
    ],
)
def test_position_and_the_fields_are_held_fixed(formula, exact):
    x = np.array([1.0, 2.5])
    np.testing.assert_allclose(integral(formula, 1, x=x, C=3.0), exact(x), rtol=1e-8, atol=1e-16)


def schedule(value):
    case = box(2, heat={"diffusivity": 1}, boundary={"xmin": {"T": value}})
    return Schedule(load_case(case | {"time": {"end": 10, "step": "auto"}}))


@pytest.mark.parametrize(
    ("value", "breaks"),
    [
        ("(t > 2) + 1e-6*(t > 7)", [2, 7]),
        ("y*where(t < 3, sin(t), 5)", [3]),
        ("min(t, 4)", [4]),
        ("floor(t/3)", [3, 6, 9]),
        ("sin(t) + abs(t - 20)", []),
        ("t > 1 + y", []),
    ],
)
def test_the_jumps_and_corners_are_found(value, breaks):
    own, found = schedule(value), [0.0]
    while (time := own.next_break(found[-1])) < math.inf:
        found.append(time)
    assert found[1:] == breaks


def test_no_step_reaches_far_into_a_smooth_pulse():
    own = schedule("1e3*t + exp(-((t - 6)/1e-4)^2)")
    assert 6 - 5e-4 < 1 + own.longest_step(1.0, 8.0) < 6 - 1e-4
    assert own.longest_step(6.0, 1.0) < 3e-5
    assert own.longest_step(6.1, 1.0) == 1
