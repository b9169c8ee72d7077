"""The budgets close on random systems, and show a term that is wrong."""

import random

import numpy as np
import pytest
from support import SCHEMES, any_ranks, box, convecting, example, slow, worst_budget

from parspec.physics.equation import Equation


def random_system(seed, scheme):
    """Returns a closed box with two wells, and what the wells add of A + B in unit time."""
    draw = random.Random(seed)

    def number(low, high):
        return round(draw.uniform(low, high), 3)

    def scalar(name):
        a, b = number(0.2, 1), number(0.5, 2)
        stored, capacity = draw.choice(
            [
                (f"{a}*{name} + {b}*{name}/(1 + abs({name}))", f"{a} + {b}/(1 + abs({name}))^2"),
                (f"{a}*{name} + {b}*{name}^3/3", f"{a} + {b}*{name}^2"),
                (f"({a} + x)*{name}", f"{a} + x"),
            ]
        )
        given = draw.choice([{"stored": stored}, {"capacity": capacity}])
        initial = f"{number(0.5, 1)} + 0.3*cos({number(1, 4)}*x + {number(1, 4)}*y)"
        return stored, given | {"diffusivity": number(0.05, 1), "initial": initial}

    (held_a, a), (held_b, b) = scalar("A"), scalar("B")
    volume = f"{10 ** number(0, 6):.3g}*(A{draw.choice(['', '*abs(A)'])} - {number(0.5, 2)}*B)"
    rate, added, wall = 10 ** number(0, 5), number(0.1, 1), f"{10 ** number(0, 5):.3g}*(B - A)"
    case = box(
        [number(5, 8) // 1, 6],
        scalars={"A": a | {"source": f"-{volume}"}, "B": b | {"source": volume}},
        boundary={
            "xmin": {"A": {"flux": wall}, "B": {"flux": f"-{wall}"}},
            "ymax": {
                "A": {"transfer": rate, "ambient": "B"},
                "B": {"transfer": rate, "ambient": "A"},
            },
        },
        wells={"feed": {"at": [0.3, 0.4], "radius": 0.2, "A": {"rate": added}}},
        time={"end": 0.03, "step": "0.002 + 0.05*t", "scheme": scheme},
        diagnostics={"held": f"integral({held_a} + {held_b})"},
        solver={
            "tolerance": 1e-10,
            "preconditioner": draw.choice(["auto", "auto", "ilu", "block"]),
        },
    )
    case["flow"]["force"] = [0, f"{number(0, 10)}*(A - B)"]
    case["domain"]["elements"] = draw.choice([1, 2])
    if seed % 2:
        case["wells"] |= {
            "in": {"at": [0.7, 0.3], "radius": 0.2, "rate": 0.3, "A": 1},
            "out": {"at": [0.4, 0.7], "radius": 0.2, "rate": -0.3},
        }
    return case, None if seed % 2 else added


@any_ranks
@pytest.mark.parametrize("seed", [0, 1, *map(slow, range(2, 12))])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_budgets_of_a_random_system_close_across_a_resume(solve, seed, scheme):
    case, added = random_system(seed + 20 * SCHEMES.index(scheme), scheme)
    result = solve(case, output=solve(case, steps=5).folder, resume=True)
    budgets, held = result.summary["budgets"], result.series["held"]
    assert worst_budget(result) < 1e-8
    assert budgets["A"]["stored"] + budgets["B"]["stored"] == pytest.approx(held[-1] - held[0])
    assert budgets["A"]["walls"] + budgets["B"]["walls"] == pytest.approx(0, abs=1e-9)
    if added:
        np.testing.assert_allclose(held - held[0], added * result.series["time"], atol=1e-9)


@pytest.mark.parametrize("scheme", ["euler", "imex2"])
@pytest.mark.parametrize("term", ["capacity", "source", "flux"])
def test_a_broken_term_shows_in_the_error(solve, monkeypatch, scheme, term):
    whole = Equation.terms

    def broken(self, *arguments):
        terms = whole(self, *arguments)
        if term == "flux":
            terms.flux = {face: 1.1 * flux for face, flux in terms.flux.items()}
        else:
            setattr(terms, term, 1.1 * getattr(terms, term))
        return terms

    case = box(
        10,
        heat={"diffusivity": 1, "source": "1 + x"},
        boundary={"xmin": {"T": {"flux": 2}}},
        time={"end": 0.1, "step": 0.02, "scheme": scheme},
    )
    right = solve(case).summary
    expected = {"stored": 0.35, "walls": 0.2, "sources": 0.15, "error": 0}
    del right["budgets"]["T"]["terms"]
    assert right["budgets"]["T"] == pytest.approx(expected, abs=1e-12) and not right["warnings"]
    monkeypatch.setattr(Equation, "terms", broken)
    wrong = solve(case).summary
    assert wrong["budgets"]["T"]["error"] > 0.03
    assert "the budget of T does not close" in wrong["warnings"][-1]


@any_ranks
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_budgets_of_an_open_box_close(solve, scheme):
    changes = {
        "boundary.xmin": {"u_normal": "-1 - t", "T": 1, "C": {"inflow": 1}},
        "boundary.xmax": {"p": 0, "T": {"gradient": 0.1}, "C": {"inflow": 0}},
        "flow.source": "x",
        "Ra": 40,
    }
    result = solve(convecting(scheme, 0.002, 0.02), changes)
    fluid = result.summary["budgets"]["fluid"]
    assert worst_budget(result) < 1e-8
    assert (fluid["sources"], fluid["walls"]) == pytest.approx((0.0225, -0.0225))
    assert "budgets since t = 0" in (result.folder / "run.log").read_text()


@any_ranks
def test_a_steady_budget_is_for_unit_time(solve):
    result = solve(example("cavity"), {"domain.degree": 12, "heat.source": 2}, "steady")
    expected = {"stored": 0, "walls": -2, "sources": 2, "error": 0}
    terms = result.summary["budgets"]["T"].pop("terms")
    assert result.summary["budgets"]["T"] == pytest.approx(expected, abs=1e-7)
    assert terms["source"] == pytest.approx({"in": 2, "out": 0})
