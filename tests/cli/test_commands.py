import sys
import types

import numpy as np
import pytest
from PIL import Image
from support import cli, convecting, example, execute, python, save, the_message

import parspec
from parspec.cli.main import main
from parspec.stack import require


def test_help_and_new_load_nothing_heavy(tmp_path):
    text = """
import sys
from parspec.cli.main import main
for words in [], ["new"], ["new", "measured"]:
    assert main(words) == 0
assert not {"numpy", "mpi4py", "petsc4py", "h5py"} & set(sys.modules)
"""
    output = execute(python("-c", text), tmp_path).stdout
    assert "stability" in output and "parspec run measured.toml" in output
    assert cli("--version", cwd=tmp_path).stdout == f"parspec {parspec.__version__}\n"
    assert "exists already" in the_message(cli("new", "measured", cwd=tmp_path, status=2))
    assert "The case is valid" in cli("check", "measured.toml", cwd=tmp_path).stdout


def test_reading_a_result_starts_no_mpi(solve, tmp_path):
    text = f"""
import sys, parspec
result = parspec.Result({str(solve(convecting(end=0.004)).folder)!r})
print(result.snapshots[0].evaluate("T", 0.3, 0.5))
assert "petsc4py" not in sys.modules and "parspec.parallel.runtime" not in sys.modules
"""
    assert float(execute(python("-c", text), tmp_path).stdout) == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("rnu", "Did you mean 'run'"),
        ("run", "CASE"),
        ("run none.toml", "No such file"),
        ("new cavety", "'cavity'"),
        ("plot .", "not a result folder"),
        ("run c.toml --set Ra", "KEY=VALUE"),
        ("new -- -log_view", "no PETSc options"),
    ],
)
def test_bad_command_lines(tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err


def test_check_tells_what_was_understood(tmp_path):
    output = cli(
        "check", save(convecting(), tmp_path), "--set", "Ra=7", cwd=tmp_path, ranks=3
    ).stdout
    for part in (
        "force = [0, 7*(T + 0.3*C)]",
        "div(0.5 grad C + 0.05 grad T)",
        "ymax: u.n = 0,  influx of T = 0,  C = 1",
        "2 x 4 and 1 x 3 planes",
    ):
        assert output.count(part) == 1
    assert "above 0" in the_message(
        cli("check", "c.toml", "--set", "heat.diffusivity=x-1", cwd=tmp_path, status=2)
    )


@pytest.mark.slow
def test_verify(tmp_path):
    output = cli("verify", cwd=tmp_path).stdout
    assert "0.085767 (0.0857)" in output and "passed" in output
    assert Image.open(tmp_path / "verify.out" / "convergence.png").width > 1000


def test_doctor(tmp_path):
    output = cli("doctor", tmp_path, cwd=tmp_path.parent, ranks=2).stdout
    assert f"rename in {tmp_path}" in output and "each alone agrees" in output
    assert "not a folder" in the_message(cli("doctor", "none", cwd=tmp_path, status=2))
    assert "2 rank(s)" in output and "1 thread(s)" in output and "a trial run was solved" in output
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("package", ["mpi4py", "petsc4py", "h5py", "slepc4py"])
def test_a_broken_library_gets_its_mend(tmp_path, package):
    (tmp_path / f"{package}.py").write_text(
        "raise ImportError('libmpi.so.40: cannot open shared object file')"
    )
    name = save(convecting(end=0.004), tmp_path)
    message = the_message(cli("stability", name, cwd=tmp_path, status=1))
    assert f"cannot load {package}: libmpi.so.40" in message and "scripts/setup" in message
    if package == "slepc4py":
        cli("steady", name, cwd=tmp_path)


def test_a_library_that_is_only_a_folder_does_not_count(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", types.ModuleType("h5py"))
    sys.modules["h5py"].__path__ = [str(tmp_path)]
    with pytest.raises(parspec.ParspecError, match="only a part of it is installed"):
        require("h5py")


def test_a_launcher_that_does_not_match_is_noticed_before_writing(tmp_path):
    done = cli(
        "run",
        save(convecting(), tmp_path),
        cwd=tmp_path,
        status=1,
        env={"PMI_SIZE": "2", "PMI_RANK": "0"},
    )
    assert "do not match" in the_message(done) and not (tmp_path / "c.out").exists()


def plot(capsys, result, *words):
    assert main(["plot", str(result.folder), *map(str, words)]) == 0
    return [line.rpartition("/")[2] for line in capsys.readouterr().out.split()]


def test_pictures_of_a_run(solve, capsys, tmp_path):
    result = solve(convecting(), {"output.profiles": True, "title": "costs $5_^ or $"})
    assert plot(capsys, result) == ["fields.png", "series.png", "profiles.png"]
    assert plot(capsys, result, "--show", "mean_T", "--format", "pdf") == ["series.pdf"]
    assert (result.folder / "plots" / "series.pdf").read_bytes().startswith(b"%PDF")
    plot(capsys, result, "animation", "--show", "C")
    assert Image.open(result.folder / "plots" / "animation.gif").n_frames == 5
    plot(capsys, result, "--show", "T", "--time", 0, "-o", tmp_path / "start.png")
    pixels = np.asarray(Image.open(tmp_path / "start.png").convert("RGB"), float)
    height, width, _ = pixels.shape
    redness = (pixels[..., 0] - pixels[..., 2])[height // 2]
    assert (
        redness[width // 6 : width // 4].mean() > 50
        and redness[3 * width // 5 : 3 * width // 4].mean() < -50
    )
    assert main(["plot", str(result.folder), "branch"]) == 2


@pytest.mark.slow
def test_pictures_of_3d_modes_and_branches(solve, capsys):
    cube = solve(example("box3d"), {"domain.degree": 6}, steps=1)
    assert plot(capsys, cube, "fields", "--slice", "z=0.25") == ["fields.png"]
    assert main(["plot", str(cube.folder), "--slice", "z=7"]) == 2
    assert plot(capsys, solve(example("onset"), {"domain.degree": 6}, "stability", count=2)) == [
        "fields.png",
        "modes.png",
    ]
    assert plot(capsys, solve(example("cavity"), {"domain.degree": 6}, "sweep", vary="Ra=1,2")) == [
        "fields.png",
        "branch.png",
    ]


@pytest.mark.sampled
@pytest.mark.parametrize("norm", ["p_h1", "T_h1", "C_h1"])
def test_verify_fails_on_a_wrong_error_in_time(tmp_path, monkeypatch, capsys, norm):
    from parspec.drivers import report, verify

    errors = report.exact_errors

    def wrong(model, state):
        found = errors(model, state)
        return found | {norm: found[norm] * 1.05}

    monkeypatch.setattr(report, "exact_errors", wrong)
    monkeypatch.setattr(verify, "PAPER", {10: verify.PAPER[10]})
    monkeypatch.setattr(verify, "INDEPENDENT", {10: verify.INDEPENDENT[10]})
    monkeypatch.setattr(verify, "DEGREES", (10, 30))
    assert main(["verify", "-o", str(tmp_path)]) == 1
    assert "within 5.0" in capsys.readouterr().err.replace("4.9", "5.0")
