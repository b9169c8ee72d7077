"""What the grid cannot see in the data."""

import re

import numpy as np
import pytest
from support import box, example

from parspec import examples
from parspec.case.load import load_case
from parspec.checks.features import unresolved_features


@pytest.mark.parametrize(
    ("name", "key", "formula", "words"),
    [
        ("cavity", "flow.alpha", "1 + 9*((x - 0.3)^2 + (y - 0.4)^2 < 1e-6)", "not along the axes"),
        ("cavity", "flow.alpha", "1 + (y > x)", "not along the axes"),
        ("layer", "flow.alpha", "1 + (abs(x - 0.3) < 1e-4)", "periodic axis x"),
        ("cavity", "heat.source", "exp(-((x - 0.31)^2 + (y - 0.47)^2)/1e-8)", "x = 0.31, y = 0.47"),
        ("cavity", "flow.alpha", "1 + 1e3/cosh((y - 0.52)/1e-4)", r"edges = \{ y = \[0.51"),
        ("cavity", "boundary.xmin.T", "exp(-((y - 0.53)/0.002)^2)", "y = 0.53"),
        ("cavity", "heat.source", "max(0, 1 - hypot(x - 0.41, y - 0.47)/1e-3)", "x = 0.41"),
        ("cavity", "heat.source", "exp(-((y - 0.53)^2 + (t - 0.01)^2)/1e-7)", "y = 0.53"),
        ("cavity", "heat.source", "abs(y - 0.55)/(y - 0.55)", "y = 0.55"),
        ("cavity", "diagnostics.Q", "integral(uy*(x < 0.3), ymax)", r"x = \[0.3\]"),
    ],
)
def test_what_no_edge_can_mend_is_named_with_its_place(name, key, formula, words):
    case = example(name)
    case["domain"]["edges"] = "auto"
    (warning,) = unresolved_features(load_case(case, [(key, formula)]), {"T": 0.0}).values()
    assert warning.startswith(key)
    assert re.search(words, warning), warning


@pytest.mark.parametrize("name", [name for name in examples.paths() if name != "elder"])
def test_the_examples_hide_nothing(name):
    case = load_case(examples.paths()[name])
    assert not unresolved_features(case, {scalar.name: 0.0 for scalar in case.scalars})


@pytest.mark.parametrize("edges", ["auto", {}])
def test_a_switch_on_a_field_of_cells_jumps_at_their_faces(solve, tmp_path, edges):
    """One row of 50 has the resistance 1e5, in series with the others."""
    facies = np.ones((50, 50))
    facies[17] = 3
    np.save(tmp_path / "facies.npy", facies)
    case = box(
        [2, 4],
        fields={"facies": {"file": str(tmp_path / "facies.npy"), "cells": True}},
        heat={"diffusivity": 1},
        boundary={"ymin": {"p": 1, "T": 0}, "ymax": {"p": 0}},
        diagnostics={"flow": "integral(uy, ymax)"},
    )
    changes = {"flow.alpha": "where(facies > 2.5, 1e5, 1)", "domain.edges": edges}
    summary = solve(case, changes, "steady").summary
    if edges:
        assert summary["diagnostics"]["flow"] == pytest.approx(1 / (0.98 + 0.02e5), rel=1e-9)
    else:
        assert summary["warnings"][0].startswith("flow.alpha jumps at y = 0.34, 0.36")


def test_a_function_that_works_only_at_the_nodes_is_no_fault(solve):
    def source(x, y):
        return np.ones((5, 5)) + 0 * x * y

    case = box(4, heat={"diffusivity": 1, "source": source}, time={"end": 1, "step": 1})
    assert solve(case).summary["diagnostics"]["mean_T"] == pytest.approx(1)
