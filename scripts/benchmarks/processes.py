"""Times whole processes."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import tomli_w


def pin_to_one_core():
    """Cores may differ in speed."""
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])


def timed(command, folder, timeout=1800, **variables):
    """The seconds and the output, which is None after a failure."""
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    start = time.perf_counter()
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            env=environment | variables,
            capture_output=True,
            text=True,
            timeout=timeout,
        )
    except subprocess.TimeoutExpired:
        return timeout, None
    return time.perf_counter() - start, None if done.returncode else done.stdout


def solved(tree, case, words, timeout=1800):
    """The seconds and the summary, which is None after a failure."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "c.toml").write_text(tomli_w.dumps(case))
        command, *options = words.split()
        line = [sys.executable, "-m", "parspec", command, "c.toml", "-o", "c.out", *options]
        seconds, output = timed(line, folder, timeout, PYTHONPATH=str(tree))
        return seconds, output and json.loads(Path(folder, "c.out", "summary.json").read_text())
