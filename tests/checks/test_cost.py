import re

import numpy as np
import pytest
from combinations import Combination
from support import cli, example, execute, python, save, slow

from parspec import InputError, Result
from parspec.case.load import load_case
from parspec.checks.cost import direct_step_cost
from parspec.cluster.scaling import Study, time_point
from parspec.stack import require


def cube(degree):
    case = example("box3d") | {"time": {"end": 1, "step": 1e-5, "scheme": "imex2"}}
    case["domain"]["degree"] = degree
    return case


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("ranks", "changes"),
    [
        (1, {}),
        (3, {"flow.force": ["T", 0, "T"]}),
        (4, {"domain.periodic": ["x"], "domain.degree": [160, 4, 17]}),
        slow(16, {}),
        slow(2, {"domain.elements": [1, 1, 2], "boundary.zmax.p": 0}),
        slow(
            2,
            {
                "flow.viscosity": 0.01,
                "time.step": "auto",
                "flow.inertia": 1,
                "flow.convective": 1,
                "domain.elements": [1, 1, 2],
            },
        ),
        slow(3, {"domain.map": ["2*xi", "eta", "zeta/2"]}),
        (2, {"domain.elements": [1, 2, 4], "domain.periodic": ["x"], "domain.degree": [32, 3, 5]}),
        (2, {"domain.elements": [3, 1, 2], "domain.degree": 4}),
        (3, {"domain.elements": 2, "domain.degree": 8}),
        (2, {"domain.elements": [16, 1, 16], "domain.degree": [15, 2, 2]}),
    ],
)
def test_the_cost_model_gives_the_counts(tmp_path, ranks, changes):
    case = load_case(cube([13, 6, 17]), [("solver.advection", "convective"), *changes.items()])
    counts = time_point(case, ranks, Study([ranks], False, 25, 1, "mpiexec", 200, []), tmp_path)[
        "counts"
    ]
    model = direct_step_cost(case, ranks)._asdict()
    assert counts == pytest.approx(model, rel=0.1)


@pytest.mark.slow
def test_check_predicts_the_memory_which_falls_with_the_ranks(tmp_path):
    name, peaks = save(cube(95), tmp_path), {}
    for ranks in (1, 3):
        predicted = float(
            re.search(r"about (\d+) MB", cli("check", name, "--ranks", ranks, cwd=tmp_path).stdout)[
                1
            ]
        )
        cli("run", name, "--steps", 3, "--overwrite", cwd=tmp_path, ranks=ranks, status=75)
        peaks[ranks] = Result(tmp_path / "c.out").summary["peak_memory_bytes"]
        assert 1e6 * predicted == pytest.approx(peaks[ranks], rel=0.25)
    assert peaks[3] < 0.7 * peaks[1]


def predicted_and_true_memory(case, folder):
    """The prediction is that for the methods which the run has chosen."""
    plan = cli("check", name := save(case, folder), cwd=folder).stdout
    execute(python("-m", "parspec", "run", name, "--steps", 4), folder, status=75, timeout=900)
    summary = Result(folder / "c.out").summary
    newton = summary["solver"]["newton_steps"] and re.search(r"is room: (\d+) MB", plan)
    predicted = float((newton or re.search(r"about (\d+) MB", plan))[1])
    if re.search(r"(with |\()lu", str(summary["solver"])):
        predicted += float(re.search(r"about (\d+) MB more", plan)[1])
    return 1e6 * predicted, summary["peak_memory_bytes"]


def test_the_memory_of_wide_wells_is_predicted(tmp_path):
    case = cube(5)
    case["domain"]["elements"] = 10
    well = {"radius": 0.3, "rate": 0, "T": 0.5}
    case["wells"] = {f"w{k}": well | {"at": [0.05 * k, 0.5, [0.2, 0.8]]} for k in range(2, 18)}
    predicted, true = predicted_and_true_memory(case, tmp_path)
    assert predicted == pytest.approx(true, rel=0.25)


MORE_FILL = pytest.mark.xfail(reason="ILU takes more fill when solves are slow", strict=True)


@pytest.mark.slow
@pytest.mark.parametrize(  # 13 takes many minutes
    "seed", [*range(4), pytest.param(4, marks=MORE_FILL), *range(5, 13), *range(14, 23)]
)
def test_the_memory_of_any_combination_is_predicted(tmp_path, seed):
    drawn = Combination(seed)
    case, counts = drawn.case(5), [10] * 3 if drawn.dimension == 3 else [80, 64]
    if case["solver"]["preconditioner"] != "auto":  # slower, and heavier for each node
        counts = [round(count * 0.1 ** (1 / drawn.dimension)) for count in counts]
        case["flow"].pop("convective", None)  # its first flow would take many minutes
    if drawn.kind == "periodic":
        case["domain"]["degree"][0], counts[0] = 6 * counts[0], 1
    case["domain"]["elements"] = counts
    case["time"] = {"scheme": "imex2"} | case.get("time", {}) | {"end": 1e-5, "step": 1e-6}
    case["solver"]["tolerance"] = 1e-4
    predicted, true = predicted_and_true_memory(case, tmp_path)
    print(f"{predicted / 1e6:.0f} MB of {true / 1e6:.0f}")
    assert predicted == pytest.approx(true, rel=0.25)


@pytest.mark.parametrize(
    ("degree", "operator", "message"),
    [(400, "assembled", "indices can count|GB of memory"), (1200, "matrix-free", "GB of memory")],
)
def test_what_cannot_fit_is_refused_before_allocating(solve, degree, operator, message):
    with pytest.raises(InputError, match=message):
        solve(cube(degree), {"solver.operator": operator})


@pytest.mark.parametrize(("suffix", "method"), [("npy", "cubic"), ("h5", "nearest")])
@pytest.mark.slow
def test_a_large_data_file_is_not_held_whole(tmp_path, suffix, method):
    values = 1 + np.random.default_rng(0).random((200, 200, 200))
    if suffix == "npy":
        np.save(tmp_path / "k.npy", values)
    else:
        with require("h5py").File(tmp_path / "k.h5", "w") as file:
            file["K"] = values
    case, peaks = cube(6), []
    for changes in ({}, {"fields": {"K": {"file": f"k.{suffix}", "interpolation": method}}}):
        case["flow"]["alpha"] = "K" if changes else "1 + x*y"
        name = save(case | changes, tmp_path)
        cli("run", name, "--steps", 1, "--overwrite", cwd=tmp_path, status=75)
        peaks.append(Result(tmp_path / "c.out").summary["peak_memory_bytes"])
    predicted = re.search(r"about (\d+) MB", cli("check", name, cwd=tmp_path).stdout)[1]
    assert peaks[1] - peaks[0] < values.nbytes
    assert 1e6 * float(predicted) == pytest.approx(peaks[1], rel=0.25)


@pytest.mark.slow
def test_check_plans_a_grid_beyond_petscs_indices_and_advises(tmp_path):
    case = cube([1536, 1536, 15])
    case["domain"] |= {"periodic": ["x", "y"], "elements": 64}
    words = "check", save(case, tmp_path), "--ranks", 1024
    plan = cli(*words, cwd=tmp_path).stdout
    assert "64 of 16 ranks with 1 element" in plan and "advice: --ranks 64 --threads 16" in plan
    assert "indices" in cli(*words, "--set", "time.scheme=bdf2", cwd=tmp_path, status=2).stderr
