"""Installed outside the checkout, on the stack that the tests run on."""

import pkgutil
import shutil
import site
import subprocess
import sys

import pytest
from support import ROOT, execute, slow

import parspec
from parspec import Result, kernels


@pytest.mark.parametrize(
    ("route", "compiles"), [("wheel", False), slow("wheel", True), slow("git", True)]
)
def test_new_and_run_work_after_installing(tmp_path, monkeypatch, route, compiles):
    if not compiles:
        monkeypatch.setenv("CC", "false")
    source, place, work = (tmp_path / name for name in ("source", "place", "work"))
    for name in ("parspec", "slurm"):
        shutil.copytree(
            ROOT / name,
            source / name,
            symlinks=True,
            ignore=shutil.ignore_patterns("*.so", "__pycache__"),
        )
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "-q"]
    if route == "wheel":
        execute(
            [*pip, "wheel", "--no-deps", "-w", str(tmp_path), str(source)], tmp_path, timeout=600
        )
        (target,) = tmp_path.glob("parspec-*.whl")
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost"]
        for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "copy"]):
            execute([*git, *words], source)
        target = f"git+file://{source}"

    # The new environment borrows the libraries, but not the checkout: .pth files do not chain.
    subprocess.run(
        [sys.executable, "-m", "venv", "--without-pip", "--system-site-packages", place], check=True
    )
    python = str(place / "bin" / "python")
    borrowed = [*site.getsitepackages(), *(path for path in sys.path if path.endswith("-packages"))]
    (next(place.glob("lib/*/site-packages")) / "borrowed.pth").write_text("\n".join(borrowed))
    execute(
        [python, "-m", "pip", "-q", "install", "--no-deps", "--ignore-installed", str(target)],
        tmp_path,
        timeout=600,
    )
    shutil.rmtree(source)

    work.mkdir()
    command = str(place / "bin" / "parspec")
    facts = "from parspec import kernels; print(bool(kernels.compiled), kernels.__file__)"
    assert execute([python, "-c", facts], work).stdout.startswith(
        f"{compiles and bool(kernels.compiled)} {place}"
    )
    execute([command, "new", "cavity"], work)
    execute(["mpiexec", "-n", "2", command, "run", "cavity.toml"], work)
    assert Result(work / "cavity.out").summary["diagnostics"]["Nu"] == pytest.approx(
        3.111353, abs=1e-6
    )
    assert (
        "scontrol requeue" in execute([command, "submit", "cavity.toml", "--dry-run"], work).stdout
    )


def test_no_module_hides_a_public_name():
    """Importing a submodule binds its name in the package."""
    assert not {module.name for module in pkgutil.iter_modules(parspec.__path__)} & {
        *parspec.__all__
    }
