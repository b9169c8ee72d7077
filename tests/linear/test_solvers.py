import pytest
from support import any_ranks, assert_same_fields, convecting, example

from parspec import InputError, SolverError

CHOICES = [
    ("assembled", "ilu"),
    ("assembled", "block"),
    ("matrix-free", "low-order"),
    ("assembled", "tensor"),
]


@any_ranks
@pytest.mark.parametrize(("operator", "preconditioner"), CHOICES)
@pytest.mark.parametrize("variant", ["euler", "imex2", "periodic", "3D"])
@pytest.mark.sampled
def test_all_forms_and_preconditioners_agree(solve, variant, operator, preconditioner):
    case = convecting("imex2" if variant == "imex2" else "euler", end=0.008)
    if variant == "periodic":
        case["domain"] |= {"periodic": ["y"]}
        case["boundary"].pop("ymax")
    if variant == "3D":
        case = example("paper-time") | {
            "solver": {"tolerance": 1e-10},
            "time": {"end": 0.2, "step": 0.1},
        }
    result = solve(case, {"solver.operator": operator, "solver.preconditioner": preconditioner})
    assert_same_fields(result, solve(case), 1e-8)
    solves = result.summary["solver"]
    assert list((solves.get("coupled") or solves["heat"])["methods"]) == [
        f"gmres with {preconditioner}"
    ]


def diffusion(degree, **flow):
    return {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": degree},
        "flow": {"inertia": 0, **flow},
        "heat": {"diffusivity": "5.5 + 4.5*sin(3*x)*cos(4*y)", "source": "exp(x*y)"},
        "boundary": {"xmin": {"T": 0}, "ymax": {"T": 0}},
        "time": {"end": 1, "step": 1},
        "solver": {"iteration": "picard"},
    }


def test_tensor_iterations_do_not_grow_with_the_degree(solve):
    counts = [
        solve(diffusion(degree)).summary["solver"]["heat"]["iterations"]
        for degree in (16, 32, 64, 128)
    ]
    assert 0 < max(counts[1:]) <= counts[0] < 25


@any_ranks
@pytest.mark.parametrize("dimension", [2, 3])
def test_auto_takes_low_order_where_advection_dominates(solve, dimension):
    case = diffusion(32 if dimension == 2 else 14, force=["-6000*y", "6000*x", 0][:dimension])
    case["domain"] |= {"z": [0, 1]} if dimension == 3 else {}
    automatic = solve(case).summary["solver"]["heat"]
    tensor = solve(case, {"solver.preconditioner": "tensor"}).summary["solver"]["heat"]
    assert list(automatic["methods"]) == ["gmres with low-order"]
    assert automatic["iterations"] < tensor["iterations"] / 2


@any_ranks
def test_each_solve_has_its_own_options(solve):
    options = "-pressure_ksp_type cg -heat_ksp_type bcgs -solute_ksp_type fgmres"
    result = solve(convecting(end=0.004), petsc_options=options)
    used = [
        next(iter(result.summary["solver"][name]["methods"]))
        for name in ("pressure", "heat", "solute")
    ]
    assert used == ["cg with tensor", "bcgs with tensor", "fgmres with tensor"]
    assert "did not use" not in (result.folder / "run.log").read_text()
    plain = solve(convecting(end=0.004), petsc_options="-ksp_type cg")
    assert list(plain.summary["solver"]["heat"]["methods"]) == ["gmres with tensor"]
    assert_same_fields(result, plain, 1e-8)


def test_options_that_do_nothing_or_are_wrong_are_reported(solve, capsys):
    first = solve(convecting(end=0.004), petsc_options="-ksp_monitor")
    assert "did not use -ksp_monitor" in capsys.readouterr().err
    wrong = {
        "-heat_ksp_type nonsense": "nonsense",
        "-heat_pc_type lu": "assembled",
        "-heat_low_pc_type odd": "odd",
    }
    for options, message in wrong.items():
        with pytest.raises(InputError, match=message):
            solve(convecting(), petsc_options=options, output=first.folder, overwrite=True)
    assert first.snapshots[-1].step == 1


@any_ranks
def test_a_failed_solve_is_never_ignored(solve):
    with pytest.raises(SolverError, match="heat solve failed after 1 iterations"):
        solve(convecting(), petsc_options="-heat_ksp_max_it 1 -heat_ksp_rtol 1e-14")


@any_ranks
@pytest.mark.parametrize("periodic", [[], ["y"]])
def test_layers_without_edges_take_a_few_iterations_at_most(solve, periodic):
    """Along the layers, each carries the flow that its own permeability gives."""
    case = {
        "domain": {"x": [0, 1], "y": [0, 1], "degree": [12, 40], "periodic": periodic},
        "flow": {"inertia": 0, "alpha": "where(y < 0.4, 1, 1e6)"},
        "boundary": {"xmin": {"p": 1}, "xmax": {"p": 0}},
        "time": {"end": 1, "step": 1},
    }
    result = solve(case)
    assert result.summary["solver"]["pressure"]["iterations"] <= 4 * len(periodic)
    snapshot = result.snapshots[-1]
    assert snapshot["ux"][:, 3] == pytest.approx([1 if y < 0.4 else 1e-6 for y in snapshot["y"]])
