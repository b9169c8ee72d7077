"""Random schedules: what goes in is exact, and automatic steps are right wherever one looks."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from support import SCHEMES, any_ranks, box, slow

END = 10.0


class Pulses:
    """A rate that is never negative, as a formula and as a function."""

    def __init__(self, random, shortest):
        self.text, self._parts, self.marks = "0", [], []
        for _ in range(random.integers(1, 4)):
            start, length = random.uniform(0.5, 7), 10 ** random.uniform(math.log10(shortest), 0)
            height = 10 ** random.uniform(-3, 0) / length
            text, shape = [
                (f"({start} < t < {start + length})", lambda s: 1.0 * (0 < s < 1)),
                (f"exp(-(3*(t - {start})/{length})^2)", lambda s: math.exp(-9 * s * s)),
                (f"max(1 - abs(t - {start})/{length / 2}, 0)", lambda s: max(1 - abs(2 * s), 0)),
            ][random.integers(3)]
            self.text += f" + {height}*{text}"
            self._parts.append((height, start, length, shape))
            self.marks += [start + length * k for k in (-3, -0.5, 0, 0.5, 1, 3)]

    def __call__(self, time):
        return sum(h * shape((time - start) / length) for h, start, length, shape in self._parts)

    def integral(self, factor=lambda time: 1.0):
        ends = np.unique(np.clip([0, *self.marks, END], 0, END))
        pieces = zip(ends[:-1], ends[1:], strict=True)  # noqa: RUF007
        return sum(
            quad(lambda t: self(t) * factor(t), a, b, epsabs=0, epsrel=1e-10)[0] for a, b in pieces
        )


def aquifer(random, shortest, width=1):
    """Also what enters it of the solute and of the fluid. The quiet rock lies beyond x = 4."""
    source, flux, pumping, inflow = (Pulses(random, shortest) for _ in range(4))
    frequency, decay = random.uniform(0.5, 4), random.uniform(0.05, 0.5)
    edges = [1, 2, 3, *(4 * 1.8**k for k in range(6) if 4 * 1.8**k < 6 * width)]
    case = box(
        [8, 2],
        solute={
            "porosity": 0.4,
            "diffusivity": f"0.01*(1 + 0.5*sin({frequency}*t))",
            "source": f"({source.text})*exp(-(x - 1.5)^2/0.2)/sqrt(0.2*pi)",
        },
        wells={
            "w": {
                "at": [2, [0, 1]],
                "radius": 0.4,
                "rate": f"0.1*({pumping.text})",
                "C": f"exp(-{decay}*t)",
            }
        },
        boundary={
            "xmin": {
                "u_normal": f"-0.02 - 0.1*({inflow.text})",
                "C": {"inflow": f"1 + sin({frequency}*t)"},
            },
            "xmax": {"p": 0},
            "ymin": {"C": {"flux": f"1e-3*({flux.text})*(x < 2)"}},
        },
        output={"probes": {f"at{k}": [x, 0.5] for k, x in enumerate(random.uniform(0, 2.7, 5))}},
    )
    case["domain"] |= {"x": [0, 8 * width], "edges": {"x": edges}}
    waves = 0.02 * (END + (1 - math.cos(frequency * END)) / frequency)
    solute = source.integral() * (1 + math.erf(1.5 / math.sqrt(0.2))) / 2 + 2e-3 * flux.integral()
    solute += 0.1 * pumping.integral(lambda t: math.exp(-decay * t))
    solute += waves + 0.1 * inflow.integral(lambda t: 1 + math.sin(frequency * t))
    return case, solute, 0.1 * pumping.integral()


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 6, *(slow(seed) for seed in (3, 4, *range(7, 40)))])
@pytest.mark.sampled
@pytest.mark.any_ranks(slow=True)
def test_what_goes_in_is_the_integral_of_the_data(solve, seed):
    case, solute, pumped = aquifer(np.random.default_rng(seed), 1e-6)
    scheme = SCHEMES[seed % 4]
    step = "auto" if seed % 8 > 3 else 0.013 if "imex" in scheme else 0.7
    # The source's Gaussian must be resolved for its integral over the box.
    changes = {"domain.degree": [16, 2], "solver.advection": "convective"} | (
        {"flow.storage": 1e-3} if seed % 3 == 2 else {}
    )
    time = {"end": END, "step": step, "scheme": scheme} | (
        {"tolerance": 1e-2} if step == "auto" else {}
    )
    if step == 0.013:  # so short a pulse in the flow is beyond any given explicit step
        case, solute, pumped = aquifer(np.random.default_rng(seed), 0.5)
        time["step"], changes["domain.degree"] = 0.004, [12, 2]
    summary = solve(case | {"time": time}, changes).summary
    assert summary["budgets"]["fluid"]["sources"] == pytest.approx(pumped, rel=1e-8)
    assert summary["budgets"]["C"]["stored"] == pytest.approx(solute, rel=1e-6)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_automatic_steps_agree_with_very_short_ones_in_any_box(solve, seed):
    def run(width, **time):
        case = aquifer(np.random.default_rng(seed), 0.03, width)[0]
        return solve(case | {"time": {"end": END, "step": "auto"} | time}).series

    scheme = ("bdf2", "imex2")[seed % 2]
    exact, narrow, wide = (
        run(1, step=2e-3, scheme="imex3"),
        run(1, scheme=scheme),
        run(10, scheme=scheme),
    )
    for name in (f"C_at{k}" for k in range(5)):
        for own in (narrow, wide):
            misses = own[name] - np.interp(own["time"], exact["time"], exact[name])
            assert np.abs(misses).max() < 0.02 * np.ptp(exact[name])
    assert len(wide["time"]) == pytest.approx(len(narrow["time"]), rel=0.1)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("step", [10, 7, "auto"])
def test_a_pump_takes_what_its_schedule_says(solve, scheme, step):
    pump = {"at": [0.5, 0.5], "radius": 0.3, "rate": "-where(t <= 10, 25, where(t <= 20, 0, 10))"}
    case = box(6, wells={"pump": pump}, time={"end": 40, "step": step, "scheme": scheme})
    case["flow"] |= {"storage": 0.1, "initial_pressure": 0}
    result = solve(case | {"diagnostics": {"taken": "-0.1*integral(p)"}})
    assert result.summary["diagnostics"]["taken"] == pytest.approx(450, rel=1e-10)
    assert step != "auto" or {10, 20} <= set(result.series["time"])


@pytest.mark.parametrize("scheme", SCHEMES[1:])
def test_a_head_does_not_overshoot_when_its_pump_stops(solve, scheme):
    pump = {"at": [0.5, 0.5], "radius": 0.2, "rate": "-(t < 0.5)"}
    case = box(8, wells={"pump": pump}, boundary={"all": {"p": 0}})
    series = solve(case | {"time": {"end": 1, "step": 0.1, "scheme": scheme}}).series
    np.testing.assert_allclose(
        series["p_pump"], series["p_pump"][0] * (series["time"] < 0.55), atol=1e-12
    )


def test_a_long_schedule_has_few_rejected_steps(solve, tmp_path):
    rates = 1 + np.random.default_rng(0).random(101)
    (tmp_path / "Q.csv").write_text("t,Q\n" + "".join(f"{k},{q}\n" for k, q in enumerate(rates)))
    case = box(8, wells={"pump": {"at": [0.5, 0.5], "radius": 0.15, "rate": "-Q"}})
    case["flow"] |= {"storage": 30, "initial_pressure": 0}
    case["fields"] = {"Q": {"file": str(tmp_path / "Q.csv"), "interpolation": "step"}}
    summary = solve(case | {"time": {"end": 100, "step": "auto"}}).summary
    assert summary["budgets"]["fluid"]["stored"] == pytest.approx(-rates[:100].sum(), rel=1e-10)
    assert summary["steps"] < 200 and summary["solver"]["rejected_steps"] < 0.1 * summary["steps"]


@any_ranks
@pytest.mark.parametrize(("scheme", "step"), [("imex3", "auto"), ("imex2", 0.01), ("bdf2", "auto")])
def test_a_run_resumes_to_the_bit_at_any_step_near_a_jump(solve, scheme, step):
    case = box(
        6,
        heat={"diffusivity": 0.1, "initial": "x"},
        boundary={"all": {"p": 0, "T": {"inflow": "t"}}},
    )
    case["wells"] = {
        "w": {"at": [0.5, 0.5], "radius": 0.3, "rate": "(t > 0.035)*(1 + t^2)", "T": 1}
    }
    case |= {"time": {"end": 0.08, "step": step, "scheme": scheme}}
    whole, part = solve(case), solve(case, steps=1)
    while part.summary["status"] != "finished":
        part = solve(case, output=part.folder, resume=True, steps=1 if step != "auto" else 4)
    for name in ("time", "mean_T", "T_w"):
        np.testing.assert_array_equal(part.series[name], whole.series[name])
    assert part.summary["time_errors"] == whole.summary["time_errors"]
