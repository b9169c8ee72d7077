import pytest
from support import any_ranks, convecting

from parspec import InputError, Result, SolverError

pytestmark = any_ranks


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"heat.diffusivity": "0.9 - y"},
            r"heat.diffusivity must be above 0, but is .* y = 0.9\d+, t = 0",
        ),
        ({"boundary.xmin.T": {"value": 1, "where": "y > 2"}}, "hold at one node"),
        ({"heat.dufour": 20}, "diffusion matrix is ill-posed"),
        ({"flow.alpha": -1}, "alpha must not be negative"),
        (
            {"flow.alpha": "x", "flow.inertia": 0},
            "alpha must be above 0 without inertia or viscosity, but is 0 at x = 0",
        ),
        ({"solute.porosity": 0}, "solute.porosity must be above 0"),
        ({"solute.diffusivity": "0.02 - t"}, r"t = 0.02"),
        ({"heat.initial": "log(y)"}, "heat.initial must be a finite number"),
        (
            {"boundary.ymax.C": "1/x"},
            "boundary.ymax.C must be a finite number, but is inf at x = 0, y = 1",
        ),
        ({"boundary.ymax.C": {"transfer": -1, "ambient": 0}}, "transfer must not be negative"),
        (
            {"boundary.xmin.u_normal": -1},
            "inflow is unbalanced at t = 0: u_normal integrates to -1 ",
        ),
        ({"boundary.xmin.u_normal": -1, "boundary.xmax.u_normal": 1.0001}, "unbalanced"),
        ({"boundary.ymin.u_normal": "t"}, "unbalanced"),
    ],
)
def test_what_can_be_known_before_stepping_is_bad_input(solve, shared_path, changes, message):
    with pytest.raises(InputError, match=message):
        solve(convecting(), changes, output=shared_path / "out")
    assert not (shared_path / "out").exists()


@pytest.mark.parametrize(
    "changes",
    [
        {"heat.dufour": -3, "solute.soret": 2},  # complex eigenvalues
        {"solute.soret": "x - 0.7"},
        {"flow.alpha": 0},
        {"boundary.xmin.u_normal": "-2*(y < 0.37)", "boundary.xmax.u_normal": 0.74},
    ],
)
def test_what_is_well_posed_is_accepted(solve, changes):
    changes = {"solver.preconditioner": "block", **changes}
    assert solve(convecting(end=0.004), changes).summary["status"] == "finished"


@pytest.mark.parametrize("scheme", ["euler", "imex2"])
def test_turning_ill_posed_later_names_the_place_and_keeps_the_output(
    solve, shared_path, comm, scheme
):
    with pytest.raises(
        SolverError, match=r"heat.diffusivity must be above 0, but is .* at x = .*, t = 0.0"
    ):
        solve(
            convecting(scheme),
            {"heat.diffusivity": "3 - T", "heat.source": 100},
            output=shared_path / "out",
        )
    comm.Barrier()
    result = Result(shared_path / "out")
    assert result.summary["status"] == "failed"
    assert result.series["step"][-1] == result.summary["steps"] > 0
    assert result.snapshots[-1]["T"].max() > 1
