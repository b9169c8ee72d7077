"""Fused loops give what the same kernels give in turn, on grids that have several bands."""

import os

import numpy as np
import pytest
from combinations import Combination
from support import ROOT, any_ranks, assert_same_fields, execute, last_fields, python, slow

from parspec import kernels
from parspec.grid.fusion import Fusion

pytestmark = pytest.mark.skipif(not kernels.compiled, reason="the C kernels are not in use")

FOLD = ["xi + 0.05*sin(pi*xi)*eta", "eta*(1 + 0.2*cos(pi*xi))"]


def rolls(periodic, three_d=False):
    domain = {"x": [0, 2], "y": [0, 1], "degree": [256, 15], "elements": [1, 12]}
    if three_d:
        domain |= {"z": [0, 1], "degree": [32, 32, 7], "elements": [1, 1, 6]}
    if not periodic:
        domain |= {"degree": 7, "elements": [4, 4, 6] if three_d else [32, 24]}
    up = "z" if three_d else "y"
    return {
        "domain": domain | {"periodic": ["x", "y"][: 1 + three_d] * periodic},
        "flow": {"inertia": 0, "force": [0] * (1 + three_d) + ["300*T"]},
        "heat": {"diffusivity": 1, "initial": f"1 - {up} + 0.1*sin(pi*{up})*cos(pi*x)"},
        "boundary": {f"{up}min": {"T": 1}, f"{up}max": {"T": 0}},
        "time": {"end": 1e-5, "step": 2e-6, "scheme": "imex2"},
    }


def check(solve, monkeypatch, case, changes):
    fused = solve(case, changes)
    with monkeypatch.context() as patch:
        patch.setattr(Fusion, "__enter__", lambda self: None)
        np.testing.assert_array_equal(last_fields(solve(case, changes)), last_fields(fused))
    return fused


@any_ranks
@pytest.mark.parametrize(
    ("periodic", "three_d", "changes"),
    [
        (True, False, {}),
        (False, False, {"time.scheme": "imex3", "flow.inertia": 0.01}),
        (True, True, {"time.step": "auto"}),
        (True, False, {"flow.viscosity": 1e-3}),
        (True, False, {"domain.map": FOLD}),
        (True, False, {"heat.dispersivity": [2e-3, 2e-4]}),
        slow(False, True, {"flow.alpha": "exp(0.5 - T)", "heat.source": "-T^3"}),
        slow(False, False, {"flow.viscosity": 1e-3, "flow.inertia": 0.1, "flow.convective": 0.1}),
        slow(True, False, {"time.scheme": "bdf2", "solver.advection": "filtered"}),
    ],
)
@pytest.mark.sampled
def test_fusion_changes_no_bit_and_threads_only_rounding(
    solve, monkeypatch, periodic, three_d, changes
):
    case = rolls(periodic, three_d)
    fused = check(solve, monkeypatch, case, changes)
    assert_same_fields(solve(case, changes, threads=2), fused, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_fusion_changes_no_bit_of_any_combination(solve, monkeypatch, seed):
    drawn = Combination(seed)
    case, counts = drawn.case(5), [5] * 3 if drawn.dimension == 3 else [32, 24]
    if drawn.kind == "periodic":
        case["domain"]["degree"][0], counts[0] = 6 * counts[0], 1
    changes = {"domain.elements": counts, "solver": {"tolerance": 1e-4}}
    check(
        solve, monkeypatch, case | {"time": {"end": 3e-6, "step": 1e-6, "scheme": "imex2"}}, changes
    )


@pytest.mark.skipif("PARSPEC_KERNEL" in os.environ, reason="a build has been chosen")
@pytest.mark.slow
def test_the_narrower_build_agrees_with_its_twins_too(tmp_path):
    tests = ROOT / "tests" / "kernels" / "test_kernels.py"
    command = python("-m", "pytest", "-q", "-p", "no:cacheprovider", tests)
    assert " passed" in execute(command, tmp_path, env={"PARSPEC_KERNEL": "avx2"}).stdout
