"""Any number of ranks and threads gives one answer, and sends what the cost model says."""

import json
import re
from collections import Counter

import numpy as np
import pytest
from support import (
    assert_same_fields,
    cli,
    execute,
    last_fields,
    python,
    save,
    script,
    slow,
)

from parspec import InputError, Result, kernels
from parspec.case.load import load_case
from parspec.checks.cost import direct_step_cost


def layer(degree, elements, periodic=("x", "y"), step="auto"):
    *sides, up = "xyz"[: len(degree)]
    return {
        "domain": {axis: [0, 1] for axis in (*sides, up)}
        | {"degree": degree, "elements": elements, "periodic": list(periodic)},
        "flow": {"inertia": 0, "force": [0] * len(sides) + ["300*T"]},
        "heat": {"diffusivity": 1, "initial": f"1 - {up} + 0.1*sin(pi*{up})*cos(2*pi*x)"},
        "boundary": {f"{up}min": {"T": 1}, f"{up}max": {"T": 0}},
        "time": {"end": 10, "step": step, "scheme": "imex2"},
    }


#: Each is a command, and changes to a 2D layer of 4 elements and 16 planes.
KINDS = {
    "direct": ("run", {"time.step": "auto"}),
    "clipped": ("run", {"heat.bounds": [0, 1], "solver.advection": "filtered"}),
    "variable": ("run", {"flow.alpha": "exp(-T)", "heat.diffusivity": "1 + T"}),
    "layered": ("run", {"flow.alpha": "where(y < 0.5, 1, 1e6)", "boundary.ymax.p": 0}),
    "inertia": ("run", {"flow.inertia": 1, "boundary.ymax.T": {"transfer": 3, "ambient": 0}}),
    "across": ("run", {"domain.periodic": [], "domain.elements": [5, 4]}),
    "grouped": ("run", {"domain.elements": 2, "domain.degree": [6, 7]}),
    "whole": ("run", {"domain.elements": 1, "domain.degree": [6, 15], "flow.alpha": "1 + y"}),
    "ilu": ("run", {"time.scheme": "euler", "solver.preconditioner": "ilu"}),
    "block": (
        "run",
        {"solver.preconditioner": "block", "solute": {"diffusivity": 1, "soret": 0.2}},
    ),
    "viscous": (
        "run",
        {"flow.viscosity": 0.1, "flow.inertia": 0.1, "flow.convective": 0.1}
        | {"boundary.ymin.slip": True, "boundary.ymax.u_tangential": [1, 0]},
    ),
    "obstacle": (
        "run",
        {"domain.periodic": [], "domain.elements": [2, 4], "domain.degree": 3, "flow.viscosity": 1}
        | {"flow.alpha": "where(x < 0.5 and y < 0.5, inf, 0)", "time.end": 1e-4}
        | {"boundary.ymax.p": {"value": 0, "where": "x < 0.5"}},
    ),
    "stability": ("stability", {"flow.force": [0, "20*T"]}),
}
SOLVE_ALL = """
import json, sys
case, kinds = json.loads(open("kinds.json").read())
for name, (command, changes) in kinds.items():
    getattr(parspec, command)(case, f"{name}-{MPI.COMM_WORLD.size}", set=changes, quiet=True)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, case = tmp_path_factory.mktemp("slabs"), layer([6, 3], 4, ["x"], 1e-4)
    case["time"]["end"], case["solver"] = 4e-4, {"tolerance": 1e-11}
    (folder / "kinds.json").write_text(json.dumps([case, KINDS]))
    script(folder, SOLVE_ALL, 1)
    return folder


@pytest.mark.parametrize("ranks", [2, 3, 5, 8, 12, 16])
@pytest.mark.slow
def test_every_kind_of_solve_agrees_on_any_ranks(folder, ranks):
    script(folder, SOLVE_ALL, ranks, timeout=900)
    for name in KINDS:
        alone, shared = (Result(folder / f"{name}-{count}") for count in (1, ranks))
        assert_same_fields(shared, alone, 1e-11 if name in ("direct", "clipped") else 1e-8)
        np.testing.assert_allclose(
            *(own.summary.get("eigenvalues", [0])[0] for own in (alone, shared)), atol=1e-6
        )


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"heat.bounds": [0, 1], "solver.advection": "filtered", "flow.alpha": "exp(-T)"},
        slow({"domain.periodic": [], "domain.degree": 15, "domain.elements": [16, 1, 16]}),
    ],
)
def test_threads_repeat_to_the_bit_and_resume_on_other_counts(solve, changes):
    case = layer([32, 24, 11], 4)
    whole = solve(case, changes, threads=2, steps=6)
    parts = solve(case, changes, threads=2, steps=3).folder
    solve(case, changes, threads=2, steps=3, output=parts, resume=True)
    mixed = solve(case, changes, threads=3, steps=3).folder
    solve(case, changes, steps=3, output=mixed, resume=True)
    whole_series, parts, mixed = whole.series, Result(parts).series, Result(mixed).series
    for name in ("time", "max_speed", "flux_T_zmin", "mean_T"):
        np.testing.assert_array_equal(parts[name], whole_series[name])
        np.testing.assert_allclose(mixed[name], whole_series[name], rtol=1e-11)
    assert whole.summary["threads"] == (2 if hasattr(kernels.compiled, "openmp") else 1)


@pytest.mark.slow
def test_a_hybrid_checkpoint_resumes_on_other_ranks_and_threads(tmp_path):
    case = layer([32, 24, 5], 4, step=1e-4)
    case["time"]["end"] = 6e-4
    name = save(case, tmp_path)
    done = cli("run", name, "--steps", 3, "--threads", 2, cwd=tmp_path, ranks=3, status=75)
    assert "3 ranks of 2 threads" in done.stdout and "fewer cores than threads" in done.stderr
    cli("run", name, "--resume", cwd=tmp_path, env={"SLURM_CPUS_PER_TASK": "2"})
    cli("run", name, "-o", "whole", cwd=tmp_path)
    resumed, whole = Result(tmp_path / "c.out"), Result(tmp_path / "whole")
    np.testing.assert_allclose(last_fields(resumed), last_fields(whole), atol=1e-10)
    assert "1 rank of 2 threads" in (resumed.folder / "run.log").read_text()


@pytest.mark.parametrize("threads", [0, 1.5, 10**6])
def test_a_wrong_number_of_threads_is_refused(solve, threads):
    with pytest.raises(InputError, match="threads must be a whole number"):
        solve(layer([4, 4, 4], 1), threads=threads)


def counted_by_open_mpi(folder, case, ranks):
    """The most bytes and messages of any rank in a step, from two runs of unequal length."""
    runs = []
    for steps in (5, 30):
        environment = {
            "OMPI_MCA_pml": "ob1,monitoring",
            "OMPI_MCA_pml_monitoring_enable": "1",
            "OMPI_MCA_pml_monitoring_enable_output": "3",
            "OMPI_MCA_pml_monitoring_filename": str(folder / f"sent-{steps}"),
        }
        words = "run", save(case, folder), "--overwrite", "--steps", steps
        execute(python("-m", "parspec", *words, ranks=ranks), folder, 75, environment, 900)
        runs.append(sent := Counter())
        for path in folder.glob(f"sent-{steps}.*.prof"):
            lines = re.findall(r"^[EI]\t(\d+)\t\d+\t(\d+) bytes\t(\d+)", path.read_text(), re.M)
            for rank, size, count in lines:
                sent.update({(rank, "bytes"): int(size), (rank, "messages"): int(count)})
    if not runs[0]:
        pytest.skip("this MPI does not count its messages")
    steps = runs[1] - runs[0]
    return [max(steps[str(r), kind] for r in range(ranks)) / 25 for kind in ("bytes", "messages")]


@pytest.mark.parametrize(
    ("ranks", "periodic", "most_planes"),
    [
        (4, "xy", 14),
        slow(8, "xy", 14),
        slow(16, "xy", 39),
        *(slow(ranks, "xy", 42) for ranks in (2, 3, 12, 32)),
        *(slow(ranks, "", 42) for ranks in (2, 5, 16, 32)),
    ],
)
@pytest.mark.slow
def test_the_traffic_is_small_and_as_predicted(tmp_path, ranks, periodic, most_planes):
    case = layer([48 if periodic else 47] * 2 + [15], [1, 1, 8], periodic)
    size, messages = counted_by_open_mpi(tmp_path, case, ranks)
    model = direct_step_cost(load_case(case), ranks)
    assert size <= most_planes * 8 * 48**2 and model.reductions < 3
    assert (model.bytes, model.messages) == pytest.approx((size, messages), rel=0.1)


def test_some_ranks_may_solve_while_the_others_never_do(tmp_path):
    text = f"""
half = MPI.COMM_WORLD.Split(rank < 2)
if rank < 2:
    parspec.stability({layer([4, 4], 2, ["x"])!r}, "out", comm=half, set={{"flow.force": [0, "T"]}})
MPI.COMM_WORLD.Barrier()
"""
    script(tmp_path, text, 3, timeout=60)
    assert Result(tmp_path / "out").summary["ranks"] == 2
