import numpy as np
import pytest
from cavities import CIRCLE, hot_hole
from support import box, example, first_on_any_ranks

import parspec

#: By name: changes to a unit box, a pressure that is harmonic, and its stream function.
FLOWS = {
    "round a circle": (
        {"holes.rod": CIRCLE, "boundary.rod.u_normal": 0},
        "-(x - 0.5)*(1 + 0.04/((x - 0.5)^2 + (y - 0.5)^2))",
        lambda x, y: (y - 0.5) * (1 - 0.04 / ((x - 0.5) ** 2 + (y - 0.5) ** 2)),
    ),
    "in a box": ({}, "y^2 - x^2", lambda x, y: 2 * x * y),
    "on a map": (
        {"domain.map": ["xi + eta^2/5", "eta - xi/4"]},
        "y^2 - x^2",
        lambda x, y: 2 * x * y,
    ),
    "mirrored": ({"domain.map": ["-xi", "eta"]}, "y^2 - x^2", lambda x, y: 2 * x * y),
    "about an axis": ({"domain.axisymmetric": True}, "y^2 - x^2/2", lambda x, y: x**2 * y),
    "periodic": ({"domain.periodic": ["x"]}, "y", lambda x, y: x + 0 * y),
}


@pytest.mark.parametrize("name", first_on_any_ranks(*FLOWS))
def test_psi_of_a_potential_flow(solve, name):
    changes, pressure, expected = FLOWS[name]
    case = box(12, boundary={"all": {"p": pressure}}, diagnostics={"top": "largest(psi)"})
    result = solve(case, changes, "steady")
    last = result.snapshots[-1]
    x, y = (last["x"], last["y"]) if last["x"].ndim > 1 else np.meshgrid(last["x"], last["y"])
    difference = last["psi"] - expected(x, y)
    assert np.nanmax(difference) - np.nanmin(difference) < 1e-6
    assert result.summary["diagnostics"]["top"] == pytest.approx(np.nanmax(last["psi"]), abs=1e-7)


def test_no_fluid_circles_round_an_isothermal_hole_off_the_centre(solve):
    """Integrating T ∇²psi = −Ra T ∂T/∂x by parts shows that psi on it, times its heat, is 0."""
    changes = {"diagnostics.wall": "largest(abs(psi), xmax)"}
    changes |= {"diagnostics.hole": "largest(abs(psi), core)", "diagnostics.top": "largest(psi)"}
    result = solve(hot_hole(CIRCLE | {"centre": [0.4, 0.5]}, 10, 50), changes, "steady")
    found = result.summary["diagnostics"]
    assert max(found["wall"], found["hole"]) < 1e-6 * found["top"]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"domain.z": [0, 1], "flow.force": [0, 0, "T"]}, "3D"),
        ({"flow.storage": 1}, "divergence"),
        ({"holes.drain": CIRCLE, "boundary.drain.p": 0}, "holes.drain"),
    ],
)
def test_psi_is_refused_where_there_is_none(solve, changes, reason):
    with pytest.raises(parspec.InputError, match=reason):
        solve(example("cavity"), changes | {"diagnostics.top": "largest(psi)"}, "steady")
