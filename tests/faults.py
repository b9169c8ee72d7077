"""kill -9 at random moments, each followed by a resume that must end in the right answer."""

import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from support import assert_same_fields, cli, example, python, save, start

import parspec


def _family(pid):
    """A process that we started, and its descendants."""
    listing = subprocess.run(
        ["ps", "-e", "-o", "pid=,ppid="], capture_output=True, text=True
    ).stdout
    parents = [tuple(map(int, line.split())) for line in listing.splitlines()]
    family = [pid]
    for member in family:
        family += [child for child, parent in parents if parent == member]
    return family


def _wait_for(condition, process):
    deadline = time.monotonic() + 60
    while process.poll() is None and not condition():
        assert time.monotonic() < deadline
        time.sleep(0.0002)


def _kill_once(folder, generator, stepping_seconds, target):
    """Returns whether the run was still going, and whether it left a file half written."""
    out = folder / "killed.out"
    command = python(
        "-m", "parspec", "run", "c.toml", "-o", out, "--resume", ranks=generator.choice([1, 2, 3])
    )
    process = start(command, folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _wait_for((out / ".lock").exists, process)
    family = _family(process.pid)
    time.sleep(generator.uniform(0, 0.6) * stepping_seconds)
    if target:
        _wait_for(lambda: any(out.glob(f"{target}/*.h5.*.partial")), process)
    for pid in reversed(family) if process.poll() is None else ():
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    return process.wait(timeout=60) != 0, any(out.rglob("*.h5.*.partial"))


def kill_and_resume(folder, kills, seed):
    """Returns how many of the kills came during a write."""
    case = example("roll")
    case["domain"]["degree"] = 24
    case["time"] = {"end": 0.3, "step": 5e-4, "scheme": "imex2"}
    case["output"] = {"every": 0.02, "checkpoint_every": "0.05s"}
    case["records"] = {
        "line": {"show": "T", "at": {"y": 0.3}},
        "mean": {"show": "T", "mean_over": "x", "average_from": 0.01},
    }
    cli("run", save(case, folder), "-o", "unbroken.out", cwd=folder)
    unbroken = parspec.Result(folder / "unbroken.out")
    timing = unbroken.summary["timing"]
    generator, done, during_writes = random.Random(seed), 0, 0
    while done < kills:
        subprocess.run(["rm", "-rf", folder / "killed.out"], check=True)
        target = ("checkpoints", "fields", "records", None)[done % 4]
        killed, writing = _kill_once(
            folder, generator, timing["stepping_s"] + timing["output_s"], target
        )
        done, during_writes = done + killed, during_writes + writing
        cli(
            "run",
            "c.toml",
            "-o",
            "killed.out",
            "--resume",
            cwd=folder,
            ranks=generator.choice([1, 2]),
        )
        resumed = parspec.Result(folder / "killed.out")
        assert resumed.summary["status"] == "finished"
        assert_same_fields(resumed, unbroken, 1e-10)
        np.testing.assert_array_equal(resumed.series["step"], unbroken.series["step"])
        np.testing.assert_allclose(resumed.series["Nu"], unbroken.series["Nu"], rtol=1e-9)
        for name, record in unbroken.records.items():
            for key, values in record.items():
                np.testing.assert_allclose(resumed.records[name][key], values, atol=1e-9)
        assert (resumed.folder / "fields.xdmf").read_text() == (
            unbroken.folder / "fields.xdmf"
        ).read_text()
        assert not any(resumed.folder.rglob("*.partial"))
    return during_writes


if __name__ == "__main__":
    count, seed = (int(word) for word in [*sys.argv[1:], *["50", "0"][len(sys.argv) - 1 :]])
    with tempfile.TemporaryDirectory() as scratch:
        writes = kill_and_resume(Path(scratch), count, seed)
    print(f"{count} kills, {writes} of them during a write: every resume ended in the right answer")
