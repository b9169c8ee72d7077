"""The source of an earlier commit, ready to run."""

import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

RELEASE, ROOT = "ad00186", Path(__file__).resolve().parents[2]


@contextmanager
def built(commit):
    """It may be the folder of one that is built already."""
    if Path(commit, "setup.py").exists():
        yield commit
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            f"git archive {commit} | tar -x -C {folder}", shell=True, cwd=ROOT, check=True
        )
        build = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
        subprocess.run(build, cwd=folder, check=True, capture_output=True)
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", "parspec"], cwd=folder, check=True
        )
        yield folder
