"""Any number of scalars, and sources that are far faster than a step."""

import math

import numpy as np
import pytest
from support import any_ranks, assert_same_fields, convecting, example

from parspec import InputError
from parspec.case.load import load_case
from parspec.cli.main import main

METHODS = [
    ("euler", "auto"),
    ("euler", "ilu"),
    ("bdf2", "block"),
    ("bdf2", "low-order"),
    ("imex2", "auto"),
    ("imex2", "tensor"),
    ("imex2", "block"),
]


def four_scalars():
    """Linear in time, so that the implicit schemes leave only the error in space."""
    return {
        "domain": {"x": [0.2, 1], "y": [-0.5, 0.6], "degree": [10, 11]},
        "flow": {"inertia": 0, "alpha": 2},
        "heat": {"diffusivity": 1.5, "cross": {"B": 0.2}, "source": "1e4*(solid - T)"},
        "scalars": {
            "solid": {"advected": False, "diffusivity": 0, "source": "1e4*(T - solid)"},
            "A": {"diffusivity": 0.5, "cross": {"T": 0.1, "B": -0.1}, "source": "-1e3*A*B"},
            "B": {"capacity": 0.3, "diffusivity": 1, "cross": {"A": 0.2}, "source": "-1e3*A*B"},
        },
        "exact": {
            "u": ["sin(x)*cos(y)", "-cos(x)*sin(y)"],
            "p": "x*y",
            "T": "sin(x + y/2) + t",
            "solid": "cos(x*y) - t",
            "A": "exp(x/2 - y) + t",
            "B": "2 + x*y + t",
        },
        "boundary": {
            "xmin": {"A": {"gradient": "exact"}, "B": {"flux": "exact"}},
            "ymax": {"T": {"gradient": "exact"}, "B": {"transfer": 2, "ambient": "exact"}},
        },
        "time": {"end": 0.2, "step": 0.1},
        "solver": {"tolerance": 1e-11},
    }


@any_ranks
@pytest.mark.parametrize(("scheme", "preconditioner"), METHODS)
def test_an_exact_solution_by_every_method(solve, scheme, preconditioner):
    changes = {"time.scheme": scheme, "solver.preconditioner": preconditioner}
    errors = solve(four_scalars(), changes).summary["errors"]
    assert set(errors) == {"u_l2", "total", *(f"{n}_h1" for n in ("p", "T", "solid", "A", "B"))}
    assert errors["total"] < 1e-6


def test_the_sections_of_heat_and_solute_are_scalars_like_any_other(solve):
    case = convecting(end=0.008)
    heat, solute = case.pop("heat"), case.pop("solute")
    heat["cross"], solute["cross"] = {"C": heat.pop("dufour")}, {"T": solute.pop("soret")}
    own = solve(case | {"scalars": {"T": heat, "C": solute}}, petsc_options="-C_ksp_type bcgs")
    assert_same_fields(own, solve(convecting(end=0.008)), 1e-9)
    assert list(own.summary["solver"]["C"]["methods"]) == ["bcgs with tensor"]


@pytest.mark.slow
@any_ranks
def test_own_scalars_resume_start_others_and_are_drawn(solve, comm):
    changes = {"domain.degree": [16, 12], "time.end": 2e-4, "output.profiles": True}
    part = solve(example("reaction"), changes, steps=3)
    resumed = solve(example("reaction"), changes, output=part.folder, resume=True)
    assert_same_fields(resumed, solve(example("reaction"), changes), 0)
    later = solve(example("reaction"), changes, start_from=resumed.folder, steps=0)
    assert later.snapshots[0].names == ["A", "B", "C", "p", "ux", "uy"]
    np.testing.assert_allclose(later.snapshots[0]["B"], resumed.snapshots[-1]["B"], atol=1e-12)
    assert comm.size > 1 or main(["plot", str(resumed.folder)]) == 0


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("scalars.p.diffusivity", 1, "meaning already"),
        ("scalars.T.diffusivity", 1, r"\[heat\] is T already"),
        ("scalars.Ra.diffusivity", 1, "parameters.Ra: this name has a meaning"),
        ("scalars.S.cross.U", 1, "no such scalar"),
        ("scalars.S.cross.S", 1, "the key diffusivity"),
        ("scalars.S.scale", 0, "above 0"),
        ("scalars.S.advected", "sometimes", "not a choice"),
        ("boundary.xmin.U", 1, "unknown key"),
        ("scalars.A.source", 1, "scalars.A.diffusivity: is missing"),
    ],
)
def test_mistakes(key, value, message):
    with pytest.raises(InputError, match=message):
        load_case(example("two-temperature"), [(key, value)])


def test_only_a_scalar_that_is_not_advected_may_lack_diffusion(solve):
    with pytest.raises(InputError, match=r"scalars\.A\.diffusivity must be above 0"):
        solve(example("reaction"), {"scalars.A.diffusivity": 0})
    cycle = {f"scalars.{a}.cross.{b}": 3 for a, b in ("AB", "BC", "CA")}  # 1 + 3 ω, with ω³ = 1
    with pytest.raises(InputError, match=r"diffusion matrix is ill-posed.* is -0\.5"):
        solve(example("reaction"), cycle)


def test_the_cavity_with_two_temperatures(solve):
    found = solve(example("two-temperature"), {}, "steady").summary["diagnostics"]
    assert (found["Nu_fluid"], found["Nu_solid"]) == pytest.approx((2.7973, 1.2013), abs=3e-4)


@pytest.mark.parametrize(("rate", "ratio"), [(10, 1), (1e6, 0.5)])
def test_the_onset_with_two_temperatures(solve, rate, ratio):
    changes = {"H": rate, "gamma": ratio, "Ra": 58 if rate == 10 else 118, "domain.degree": 9}
    changes |= {"heat.initial": "1 - y", "scalars.S.initial": "1 - y"}
    changes["boundary"] = {"ymin": {"T": 1, "S": 1}, "ymax": {"T": 0, "S": 0}}
    found = solve(example("two-temperature"), changes, "stability", critical="Ra", count=1)
    s = 2 * math.pi**2
    expected = s**2 / math.pi**2 * (1 + rate / (s + ratio * rate))
    assert found.summary["critical"]["value"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("scheme", "preconditioner"), [("euler", "ilu"), ("bdf2", "auto"), ("imex2", "auto")]
)
def test_a_fast_exchange_forces_no_short_steps(solve, scheme, preconditioner):
    """In equilibrium the two are one medium, with twice the capacity and the conductivity."""
    changes = {"domain.degree": 12, "time.scheme": scheme, "time.end": 0.1, "Ra": 50}
    changes |= {"solver.preconditioner": preconditioner, "time.tolerance": 1e-3}
    fast = solve(example("two-temperature"), changes | {"H": 1e7}).summary
    case = example("two-temperature")
    del case["scalars"], case["diagnostics"]
    case["heat"] |= {"capacity": 2, "diffusivity": 2, "source": 0}
    case["boundary"] = {"xmin": {"T": 1}, "xmax": {"T": 0}}
    single = solve(case, changes).summary
    # Steps double from the exchange's own time. The CFL limit sees the fluid's capacity alone.
    assert fast["steps"] < single["steps"] * (1 + (scheme == "imex2")) + 25
    nusselt = fast["diagnostics"]["Nu_fluid"] + fast["diagnostics"]["Nu_solid"]
    assert nusselt == pytest.approx(single["diagnostics"]["flux_T_xmin"], rel=3e-3)


@pytest.mark.parametrize(("scheme", "step"), [("bdf2", "auto"), ("imex2", "auto"), ("bdf2", 5e-4)])
@pytest.mark.sampled
def test_a_fast_reaction_draws_the_flux_of_theory(solve, scheme, step):
    changes = {"Ra": 0, "Da": 1e6, "beta": 0.5, "scalars.A.initial": 0, "domain.degree": [2, 64]}
    changes |= {"time": {"end": 0.01, "step": step, "scheme": scheme}, "output": {}}
    result = solve(example("reaction"), changes)
    last = result.snapshots[-1]
    assert result.summary["steps"] < 400  # Da · end = 1e4
    np.testing.assert_allclose(last["B"] + last["C"], 0.5, atol=1e-6)
    uptake = result.summary["diagnostics"]["uptake"]
    assert uptake == pytest.approx(1.5 / math.sqrt(math.pi * 0.01), rel=5e-3)


@pytest.mark.parametrize("scheme", ["bdf2", "imex2"])
def test_a_stiff_wall_flux_acts_as_a_value(solve, scheme):
    changes = {"Ra": 0, "domain.degree": 6, "time": {"end": 3, "step": 0.1, "scheme": scheme}}
    changes["boundary.xmin.T"] = {"flux": "1e7*(16 - T^4)"}
    assert solve(example("cavity"), changes).summary["diagnostics"]["Nu"] == pytest.approx(
        2, rel=1e-5
    )
