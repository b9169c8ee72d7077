"""What is stored, and what one scalar passes to another, is kept by every scheme."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from support import SCHEMES, any_ranks, box, column, example, slow, worst_budget

from parspec import InputError


def two_scalars(wall, scheme, end):
    return column(
        24,
        1,
        scalars={"A": {"diffusivity": 1, "initial": 1}, "B": {"diffusivity": 1}},
        boundary={"xmin": wall},
        time={"end": end, "step": 0.01, "scheme": scheme},
        diagnostics={"total": "mean(A + B)"},
    )


def left_in_a_slab(time):
    """The mean of a slab that starts at 1, with one face at 0 and the other closed."""
    roots = (np.arange(50) + 0.5) * np.pi
    return np.sum(2 / roots**2 * np.exp(-(roots**2) * time))


@any_ranks
@pytest.mark.parametrize("scheme", SCHEMES[::-1])
@pytest.mark.parametrize("law", ["1e4*A", "1e4*A/(1 + abs(A))"])
def test_a_wall_reaction_makes_as_much_as_it_uses(solve, scheme, law):
    result = solve(two_scalars({"A": {"flux": f"-{law}"}, "B": {"flux": law}}, scheme, 0.3))
    np.testing.assert_allclose(result.series["total"], 1, atol=1e-9)
    assert result.series["mean_A"][-1] == pytest.approx(left_in_a_slab(0.3), abs=7e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_fast_exchange_on_a_wall_holds_both_at_their_mean(solve, scheme):
    wall = {"A": {"transfer": 1e3, "ambient": "B"}, "B": {"transfer": 1e3, "ambient": "A"}}
    series = solve(two_scalars(wall, scheme, 0.2)).series
    np.testing.assert_allclose(series["total"], 1, atol=1e-9)
    assert series["mean_A"][-1] == pytest.approx((1 + left_in_a_slab(0.2)) / 2, abs=3e-3)


FREUNDLICH = {
    "capacity": {"capacity": "0.3 + 0.6*(max(C, 0) + 1e-4)^-0.4"},
    "stored": {"stored": "0.3*C + (C + 1e-4)^0.6 - 1e-4^0.6", "bounds": [0, "inf"]},
}


@pytest.mark.parametrize("scheme", ["euler", "imex2", slow("bdf2"), slow("imex3")])
@pytest.mark.parametrize("given", FREUNDLICH)
@pytest.mark.sampled
def test_a_sorbing_solute_stores_what_has_entered(solve, scheme, given):
    case = column(
        8,
        20,
        solute={"diffusivity": 0.005} | FREUNDLICH[given],
        boundary={"xmin": {"u_normal": -1, "C": {"inflow": 1}}, "xmax": {"p": 0}},
        time={"end": 0.1, "step": 1e-3 if "imex" in scheme else 5e-3, "scheme": scheme},
        diagnostics={"held": "integral(0.3*C + (max(C, 0) + 1e-4)^0.6 - 1e-4^0.6)"},
    )
    summary = solve(case).summary
    assert summary["diagnostics"]["held"] == pytest.approx(0.1, rel=1e-6)
    assert summary["budgets"]["C"]["walls"] == pytest.approx(0.1, rel=1e-6)
    assert summary["budgets"]["C"]["error"] < 1e-6


def neumann_depth(time, latent, frozen, thawed):
    """Of ground at 2 that freezes from a face at −10. A phase is its capacity and its λ."""
    (cf, kf), (ct, kt) = frozen, thawed

    def surplus(m):
        n = m * math.sqrt(kf * ct / (kt * cf))
        drawn = 10 * math.sqrt(kf * cf) * math.exp(-m * m) / math.erf(m)
        brought = 2 * math.sqrt(kt * ct) * math.exp(-n * n) / math.erfc(n)
        return drawn - brought - latent * m * math.sqrt(math.pi * kf / cf)

    return 2 * brentq(surplus, 0.01, 2) * math.sqrt(kf * time / cf)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"time.scheme": "imex2", "solver.preconditioner": "ilu"},
        slow({"time.scheme": "bdf2"}),
        slow({"time.scheme": "imex3", "time.step": "auto"}),
    ],
)
def test_a_step_may_pass_over_a_peak_of_latent_heat(solve, changes):
    """The depth of 0.9568 is that of an independent solution with short steps."""
    case = column(
        8,
        50,
        5,
        heat={
            "capacity": "2e6 + 1e8*exp(-(T/0.25)^2)/(0.25*sqrt(pi))",
            "diffusivity": 2,
            "initial": 2,
        },
        boundary={"xmin": {"T": -10}},
        time={"end": 30 * 86400, "step": 86400},
        diagnostics={"frozen": "integral(0.5 - 0.5*erf(T/0.25))"},
    )
    result = solve(case, changes)
    assert result.summary["diagnostics"]["frozen"] == pytest.approx(0.9568, rel=0.01)
    assert worst_budget(result) < 1e-7


def test_the_freezing_example_follows_neumann(solve):
    found = solve(example("freezing"), {"time.end": "10*day"}).summary["diagnostics"]
    depth = neumann_depth(10 * 86400, 1e8, (1.9e6, 2.5), (2.9e6, 1.6))
    assert found["neumann"] == pytest.approx(depth, rel=1e-4)
    assert found["depth"] == pytest.approx(depth, rel=5e-3)


ALONG_THE_AXIS = {
    "domain": {"x": [0, 1.3], "y": [0, 0.1], "degree": [8, 2], "elements": [10, 1]},
    "time.end": 0.8,
}


@pytest.mark.parametrize("changes", [ALONG_THE_AXIS, {}])
@pytest.mark.slow
def test_the_sorbing_plume_is_a_travelling_wave(solve, changes):
    """D C' = −v C S b (1 − C) / (1 + b C), with the speed v = 1 / (0.3 + 0.5)."""
    summary = solve(example("sorption"), changes).summary
    found, length = summary["diagnostics"], 0.025 * 0.8 / (0.5 * 3)
    assert found["front"] == pytest.approx(summary["time"] / 0.8, rel=1e-4)
    assert found["width"] == pytest.approx(length * (1 + 3 / 2), rel=0.01)


@pytest.mark.parametrize("scheme", ["imex2", "bdf2"])
@pytest.mark.slow
def test_a_source_that_switches_off_uses_up_what_there_is(solve, scheme):
    case = column(
        8,
        4,
        solute={"diffusivity": 0.01, "source": "-(C > 0)", "initial": "0.5 + 0.2*cos(pi*x)"},
        time={"end": 1, "step": "auto", "scheme": scheme},
    )
    summary = solve(case, steps=3000).summary
    assert summary["status"] == "finished"
    assert summary["diagnostics"]["mean_C"] == pytest.approx(0, abs=1e-3)


def competing():
    isotherm = "0.4*{0} + {0}/(1 + A + 2*B)"
    return box(
        [10, 2],
        scalars={
            "A": {"stored": isotherm.format("A"), "diffusivity": 1, "initial": "1 + cos(pi*x)"},
            "B": {"stored": isotherm.format("B"), "diffusivity": 0.5, "initial": "x^2"},
        },
        time={"end": 8, "step": 0.2},
        diagnostics={name: f"mean({isotherm.format(name[-1])})" for name in ("held_A", "held_B")},
    )


@any_ranks(slow=True)
def test_a_steady_state_holds_the_amounts_that_a_run_keeps(solve):
    run, steady = solve(competing()), solve(competing(), command="steady").summary
    for name in ("held_A", "held_B"):
        assert steady["diagnostics"][name] == pytest.approx(run.series[name][0], rel=1e-8)
        np.testing.assert_allclose(run.series[name], run.series[name][0], rtol=1e-8)
    assert steady["diagnostics"]["mean_A"] == pytest.approx(run.series["mean_A"][-1], rel=1e-6)
    assert not any("amount" in warning for warning in steady["warnings"])


def test_eigenvalues_have_the_slopes_of_the_amounts(solve):
    changes = {"scalars.A.initial": 1, "scalars.B.initial": 0.5, "domain.y": [0, 0.1]}
    changes["boundary.xmin"] = {"A": 1, "B": 0.5}
    slopes = 0.4 * np.eye(2) + np.eye(2) / 3 - np.outer([1, 0.5], [1, 2]) / 9
    rates = np.linalg.eigvals(np.linalg.solve(slopes, np.diag([1, 0.5])))
    found = solve(competing(), changes, "stability", count=1).summary["eigenvalues"][0]
    assert found == pytest.approx([-rates.min() * math.pi**2 / 4, 0], abs=1e-7)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"stored": "2*C", "capacity": 2}, "takes the place of"),
        ({"stored": "x"}, "must grow with C"),
        ({"stored": "-C^3 - C"}, "slope of solute.stored must be above 0"),
        ({"bounds": [1, 0]}, "from a lower to a higher"),
        ({"bounds": [0, 0.5]}, "solute.initial ranges from 0 to 1"),
        ({"bounds": "some"}, "none"),
    ],
)
def test_wrong_amounts_and_bounds_are_refused(solve, keys, message):
    case = box(4, solute={"diffusivity": 1, "initial": "x"} | keys, time={"end": 1, "step": 1})
    with pytest.raises(InputError, match=message):
        solve(case)


@pytest.mark.parametrize("scheme", ["imex2", "bdf2"])
def test_a_sorbing_solute_may_be_zero_everywhere(solve, scheme):
    solute = {"diffusivity": 1, "stored": "C + C/(4 + C)"}
    case = box(4, solute=solute, time={"end": 0.1, "step": 0.05, "scheme": scheme})
    assert not solve(case).snapshots[-1]["C"].any()
