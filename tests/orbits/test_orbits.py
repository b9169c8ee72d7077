"""Periodic states and their multipliers."""

import cmath
import math

import numpy as np
import pytest
from combinations import FIRST_WITH_HOLES, Combination
from scipy.integrate import solve_ivp
from support import any_ranks, box, cli, column, example, save, slow, stirred, worst_budget

import parspec


def multipliers(result):
    return np.array([complex(*own) for own in result.summary["orbit"]["multipliers"]])


def circling(growth="s*(1 - A^2 - B^2)", initial=(0.5, 0)):
    """The unit circle is an orbit of the period 2π/3, whose multiplier is e^(−2 s period)."""
    case = stirred({"A": f"A*{growth} - 3*B", "B": f"B*{growth} + 3*A"}, initial, s=0.4)
    return case | {"diagnostics": {"square": "mean_A^2"}}


@pytest.mark.parametrize("preconditioner", ["auto", slow("ilu"), slow("block"), slow("low-order")])
@pytest.mark.any_ranks(slow=True)
def test_a_limit_cycle(solve, preconditioner):
    result = solve(circling(), {"solver.preconditioner": preconditioner}, "orbit", count=1)
    summary, period = result.summary, 2 * math.pi / 3
    assert summary["orbit"]["period"] == pytest.approx(period, rel=1e-8)
    assert multipliers(result) == pytest.approx([1, math.exp(-0.8 * period)], abs=1e-6)
    assert summary["diagnostics"]["square"] == pytest.approx(0.5, abs=1e-8) and summary["stable"]
    assert summary["orbit"]["ranges"]["mean_A"] == pytest.approx([-1, 1], abs=1e-3)
    assert abs(summary["orbit"]["period"] - period) < summary["time_errors"]["orbit.period"] < 1e-6
    assert (
        result.series["time"][[0, -1]] == pytest.approx([0, period]) and len(result.snapshots) == 24
    )
    assert worst_budget(result) < 1e-7 and not summary["warnings"]


def test_an_unstable_orbit_is_found_from_a_start_on_it(solve):
    result = solve(circling(initial=(1.001, 0)), {"s": -0.2}, "orbit", count=1)
    assert multipliers(result) == pytest.approx([math.exp(0.8 * math.pi / 3), 1], abs=1e-6)
    assert result.summary["verdict"] == "unstable"


@pytest.mark.slow
def test_a_relaxation_oscillation_gets_short_intervals_where_it_is_fast(solve):
    """Van der Pol's equation, against SciPy's integrator."""

    def crossing(t, y):
        return y[0]

    crossing.direction = 1
    run = solve_ivp(
        lambda t, y: [y[1], 4 * (1 - y[0] ** 2) * y[1] - y[0]],
        (0, 50),
        [2, 0],
        "DOP853",
        events=crossing,
        rtol=1e-12,
        atol=1e-12,
    )
    case = stirred({"A": "B", "B": "4*(1 - A^2)*B - A"}, (2, 0))
    result = solve(case, {"time.end": 40}, "orbit", count=1)
    assert result.summary["orbit"]["period"] == pytest.approx(
        np.diff(run.t_events[0])[-1], rel=1e-7
    )
    steps = np.diff(result.series["time"][::5])
    assert steps.max() > 5 * steps.min()


@any_ranks
@pytest.mark.parametrize("turns", [1, 3])
@pytest.mark.sampled
def test_a_wave_of_heat_has_the_least_period(solve, turns):
    case = column(16, 1, heat={"diffusivity": 1}, boundary={"xmin": {"T": "cos(8*t)"}})
    case["output"] = {"probes": {"far": [1, 0]}}
    result = solve(case, {}, "orbit", period=f"{turns}*pi/4", count=1)
    assert result.summary["orbit"]["period"] == pytest.approx(math.pi / 4)
    expected = np.exp(8j * result.series["time"]) / cmath.cosh(cmath.sqrt(8j))
    np.testing.assert_allclose(result.series["T_far"], expected.real, atol=1e-6)
    assert multipliers(result) == pytest.approx([math.exp(-(math.pi**3) / 16)], abs=1e-7)


@pytest.mark.parametrize("stored", ["T", "T + T^3/3"])
def test_a_heater_that_is_switched_keeps_the_amount_in_a_closed_box(solve, stored):
    heat = {
        "diffusivity": 1,
        "stored": stored,
        "initial": 0,
        "source": "where(mod(t, 2) < 0.5, 3, -1)",
    }
    result = solve(box(2, heat=heat), {}, "orbit", period=2, count=1)
    time, T = result.series["time"], result.series["mean_T"]
    np.testing.assert_allclose(
        T + T**3 / 3 * (stored != "T"), np.minimum(3 * time, 2 - time), atol=1e-7
    )


def test_a_tide_in_a_closed_aquifer(solve):
    """Its mean pressure is conserved, and so is no mode."""
    flow = {"inertia": 0, "storage": 1, "initial_pressure": 5, "source": "cos(pi*x)*cos(6*t)"}
    result = solve(
        column(12, 1, flow=flow, output={"probes": {"end": [0, 0]}}),
        {"domain.y": [0, 0.1]},
        "orbit",
        period="pi/3",
        count=1,
    )
    expected = 5 + np.exp(6j * result.series["time"]) / (6j + math.pi**2)
    np.testing.assert_allclose(result.series["p_end"], expected.real, atol=1e-6)
    assert multipliers(result) == pytest.approx([math.exp(-(math.pi**3) / 3)], rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "expected", "kind"),
    [({"Ra": 43}, 43.2603098, "harmonic"), slow({"Ra": 25, "a": 6}, 25.329426, "subharmonic")],
)
@pytest.mark.slow
def test_the_onset_in_a_vibrated_layer(solve, changes, expected, kind):
    options = {"period": "2*pi/omega", "critical": "Ra", "count": 1}
    critical = solve(example("vibration"), changes, "orbit", **options).summary["critical"]
    assert critical["value"] == pytest.approx(expected, abs=2e-6) and critical["kind"] == kind
    assert critical["multiplier"] == pytest.approx([1 if kind == "harmonic" else -1, 0], abs=1e-6)


@pytest.mark.slow
def test_the_oscillating_roll(solve):
    result = solve(example("roll"), {"Ra": 420}, "orbit", count=2)
    assert result.summary["orbit"]["period"] == pytest.approx(0.011278109, abs=1e-9)
    assert result.summary["diagnostics"]["Nu"] == pytest.approx(5.309602, abs=1e-6)
    assert multipliers(result)[0] == pytest.approx(1, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["standing", "travelling"])
def test_waves_on_a_periodic_axis(solve, kind):
    """A standing wave is that of half the box between walls, and may slide. A travelling one has
    moved by its length after a period.
    """
    case = example("double-diffusive") | {"time": {"end": 1, "step": "auto", "scheme": "imex3"}}
    case["heat"]["initial"] = "1 - y + 0.05*cos(pi*x)*sin(pi*y)"
    periodic = {"Ra": 63, "domain.x": [0, 2], "domain.periodic": ["x"], "domain.degree": [20, 12]}
    if kind == "standing":
        period = solve(case, {"Ra": 63, "domain.degree": 12}, "orbit", count=1).summary["orbit"][
            "period"
        ]
        result = solve(case, periodic, "orbit", count=1)
    else:
        wave = solve(case, periodic, "steady", travelling=True)
        period = 2 / abs(wave.summary["wave_speed"]["x"])
        result = solve(case, periodic, "orbit", count=1, start_from=wave.folder)
    assert result.summary["orbit"]["period"] == pytest.approx(period, rel=1e-4)
    assert np.sum(abs(multipliers(result) - 1) < 1e-3) == 1 + (kind == "standing")


SEEDS = [
    s
    for s in (*range(24), *range(FIRST_WITH_HOLES, FIRST_WITH_HOLES + 12))
    if Combination(s).dimension == 2
]


@pytest.mark.parametrize("seed", [SEEDS[0], *map(slow, SEEDS[1:])])
def test_the_multipliers_of_a_steady_state_are_the_exponentials_of_its_eigenvalues(solve, seed):
    drawn = Combination(seed)
    drawn.command = "steady"
    degree = 7 if seed in (8, 18) else 4  # which is too coarse for their viscous flows
    case = drawn.case(degree) | {"exact": drawn._exact()}
    case["solver"] = {"preconditioner": case["solver"]["preconditioner"]}
    case.pop("time", None)
    steady = solve(case, {}, "stability", count=3)
    rates = np.array([complex(*own) for own in steady.summary["eigenvalues"]])
    if steady.summary["verdict"] == "undecided":
        pytest.skip("the grid does not resolve the leading mode")
    period = 0.5 / abs(rates[0])
    result = solve(case, {}, "orbit", period=period, count=2, start_from=steady.folder)
    # The fluid that a closed box stores has the multiplier 1, and no eigenvalue.
    leading = next(own for own in multipliers(result) if abs(own - 1) > 1e-9)
    assert leading == pytest.approx(np.exp(period * rates[0]), abs=1e-6)
    assert result.summary["orbit"]["steady"] and any(
        "is steady" in own for own in result.summary["warnings"]
    )


def _two_circles():
    own = {"D": "D*(1 - D^2 - E^2) - sqrt(2)*3*E", "E": "E*(1 - D^2 - E^2) + sqrt(2)*3*D"}
    case = circling()
    return case | {"scalars": case["scalars"] | stirred(own, (1, 0))["scalars"]}


LORENZ = stirred({"A": "10*(B - A)", "B": "A*(28 - D) - B", "D": "A*B - 8/3*D"}, (1, 1, 1))


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        (example("cavity") | {"domain": box(8)["domain"]}, {}, "steady state"),
        (circling("(-s)"), {}, "steady state"),
        slow(_two_circles(), {}, "quasi-periodic"),
        slow(LORENZ, {}, "chaotic"),
        (
            box(2, heat={"diffusivity": 1, "source": "1 + sin(t)"}),
            {"period": "2*pi"},
            "changes for ever",
        ),
        (box(2, heat={"diffusivity": 1, "source": "sin(t) - T"}), {}, "give the period"),
        (
            box(2, heat={"diffusivity": 1, "source": "sin(t) + sin(sqrt(2)*t) - T"}),
            {"period": "2*pi"},
            "do not repeat",
        ),
        (box(2, heat={"diffusivity": 1}), {"period": 0}, "above 0"),
        (box(2), {}, "nothing in this case"),
    ],
)
@pytest.mark.sampled
def test_what_is_no_orbit_is_refused(solve, case, options, message):
    with pytest.raises(parspec.ParspecError, match=message):
        solve(case, {}, "orbit", **options)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_it_resumes_on_any_ranks(tmp_path, ranks):
    words = ["orbit", save(circling(), tmp_path), "--count", 1, "--resume"]
    cli(*words, "--wall-time", 0.001, cwd=tmp_path, status=75)
    assert "resuming" in cli(*words, cwd=tmp_path, ranks=ranks).stdout
    period = parspec.Result(tmp_path / "c-orbit.out").summary["orbit"]["period"]
    assert period == pytest.approx(2 * math.pi / 3, rel=1e-8)
    cli("plot", "c-orbit.out", cwd=tmp_path)


@pytest.mark.slow
def test_a_start_on_an_unstable_steady_state(solve):
    changes = {"s": 2, "scalars.A.scale": 1, "scalars.B.scale": 1}
    result = solve(circling(initial=(0, 0)), changes, "orbit", count=1)
    assert result.summary["orbit"]["period"] == pytest.approx(2 * math.pi / 3, rel=1e-7)
