"""Wells that follow readings, share their rates by permeability, or come by the thousand."""

import math

import numpy as np
import pytest
from support import SCHEMES, any_ranks, box, example, worst_budget

from parspec import InputError
from parspec.case.load import load_case
from parspec.model.model import Model


def doublet(**sections):
    case = box(12, heat={"diffusivity": 0.05, "initial": 50}, **sections)
    case["wells"] = {
        "down": {"at": [0.25, 0.5], "radius": 0.2, "rate": 2, "T": "T_up - 30"},
        "up": {"at": [0.75, 0.5], "radius": 0.2, "rate": -2},
    }
    return case


@any_ranks
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_doublet_takes_just_the_heat_that_it_is_asked_for(solve, scheme):
    result = solve(doublet(time={"end": 0.2, "step": 0.004, "scheme": scheme}))
    found = result.summary["diagnostics"]
    assert found["T_up"] < 49.5
    assert found["mean_T"] == pytest.approx(50 - 2 * 30 * 0.2, rel=1e-8)
    assert worst_budget(result) < 1e-9


def test_its_steady_state_draws_that_heat_through_a_wall(solve):
    result = solve(doublet(boundary={"ymin": {"T": 50}}), {"heat.diffusivity": 1}, "stability")
    assert result.summary["diagnostics"]["flux_T_ymin"] == pytest.approx(60, rel=1e-8)
    assert result.summary["verdict"] == "stable"


def test_a_bound_that_follows_the_data_leaves_room_for_what_is_injected(solve):
    case = doublet(time={"end": 0.3, "step": 0.01, "scheme": "bdf2"})
    result = solve(case, {"heat.diffusivity": 1e-4, "solver.advection": "filtered"})
    assert result.summary["diagnostics"]["mean_T"] == pytest.approx(50 - 2 * 30 * 0.3, rel=1e-7)


@any_ranks
@pytest.mark.parametrize("walls", [{}, {"xmax": {"p": 3}}], ids=["closed", "open"])
@pytest.mark.parametrize(
    "rate", ["1e6*(1 - p_up)", "-1e6*max(p_up - 1, 0)", lambda p_up: 1e6 * (1 - p_up)]
)
def test_a_well_holds_its_pressure_however_stiffly(solve, rate, walls):
    result = solve(doublet(boundary=walls), {"wells.up.rate": rate, "wells.down.T": 50}, "steady")
    pumped = 1e6 * (result.summary["diagnostics"]["p_up"] - 1)
    budget = result.summary["budgets"]["fluid"]
    assert pumped == pytest.approx(2 + budget["walls"], rel=1e-6)
    assert budget["error"] < 1e-8 and (pumped > 3) == bool(walls)


def test_a_rate_that_follows_a_probe_empties_a_tank_exponentially(solve):
    case = box(6, output={"probes": {"gauge": [0.1, 0.2]}})
    case["flow"] |= {"storage": 2, "alpha": 1e-7, "initial_pressure": 1}
    case["wells"] = {"w": {"at": [0.5, 0.5], "radius": 0.4, "rate": "-3*p_gauge"}}
    run = solve(case, {"time": {"end": 1, "step": 0.005, "scheme": "imex3"}})
    assert run.summary["diagnostics"]["p_gauge"] == pytest.approx(math.exp(-1.5), rel=1e-5)


@any_ranks
@pytest.mark.parametrize(("share", "upper"), [("even", 0.5), ("permeability", 0.9)])
def test_a_screen_shares_its_rate(solve, share, upper):
    """Two aquifers, of which the upper is nine times as permeable, with tight rock between."""
    case = box(10, boundary={"xmax": {"p": 0}})
    case["domain"]["edges"] = {"y": [0.4, 0.6]}
    case["flow"]["alpha"] = "where(y < 0.4, 9, where(y < 0.6, inf, 1))"
    case["wells"] = {"w": {"at": [0, [0, 1]], "radius": 0.3, "rate": 1, "share": share}}
    case["diagnostics"] = {"upper": "integral(ux*(y > 0.6), xmax)"}
    assert solve(case, {}, "steady").summary["diagnostics"]["upper"] == pytest.approx(upper)


def field_of_wells(count):
    case = box(7, heat={"diffusivity": 0.01}, boundary={"all": {"p": 0, "T": {"inflow": 0}}})
    case["domain"]["elements"] = 16
    places = np.random.default_rng(0).uniform(0.1, 0.9, (count, 2))
    case["wells"] = {
        f"w{k}": {
            "at": at,
            "radius": 0.012,
            "rate": f"1e-3*(1 + t*{k % 7})",
            "T": f"1 + T_w{k // 2}",
        }
        for k, at in enumerate(places.tolist())
    }
    return case | {"time": {"end": 0.02, "step": 0.01, "scheme": "euler"}}


def test_a_thousand_wells(solve):
    result = solve(field_of_wells(1000))
    added = sum(1e-3 * (0.02 + 0.02**2 / 2 * (k % 7)) for k in range(1000))
    assert result.summary["budgets"]["fluid"]["sources"] == pytest.approx(added, rel=1e-12)
    assert worst_budget(result) < 1e-8


def test_a_well_keeps_only_the_nodes_that_it_touches(comm):
    with Model(load_case(field_of_wells(50)), comm) as model:
        touched = np.count_nonzero(model.wells.field(np.eye(50)[0]))
        assert touched < 1.5 * (2 * 6.5 * 0.012 * 128) ** 2


def test_a_parameter_that_is_named_like_a_reading_keeps_its_meaning():
    case = load_case(doublet(parameters={"T_up": 40}))
    assert case.wells[0].carried["T"].is_number(10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wells.down.T": "T_upp"}, "Did you mean 'T_up'"),
        ({"wells.down.share": "permeable"}, "Did you mean 'permeability'"),
        ({"heat.source": "T_up"}, "unknown name 'T_up'"),
    ],
)
def test_what_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        load_case(doublet(), changes.items())


@pytest.mark.slow
def test_the_heat_store_takes_in_what_its_wells_are_asked_for(solve):
    """Half a year of Q sin(2π t / year), warmed by 8 K. The drift carries off only 12 °C."""
    result = solve(example("heat-store"), {"time.end": "year/2"})
    gained = (result.summary["diagnostics"]["mean_T"] - 12) * 400 * 350 * 2.7 / 4.2
    assert gained == pytest.approx(8 * 2e-4 * 3.156e7 / math.pi, rel=3e-3)
    assert worst_budget(result) < 1e-8 and not result.summary["warnings"]
