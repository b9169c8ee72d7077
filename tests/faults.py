"""kill -9 at random moments, each followed by a resume that must end in the right answer."""

import os
import random
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from support import assert_same_fields, cli, example, python, save, start, stirred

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


def _kill_once(folder, words, generator, seconds, target):
    """Returns whether the command was still going, and whether it left a file half written."""
    out = folder / "killed.out"
    command = python(
        "-m", "parspec", *words, "-o", out, "--resume", ranks=generator.choice([1, 2, 3])
    )
    process = start(command, folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _wait_for((out / ".lock").exists, process)
    family = _family(process.pid)
    time.sleep(generator.uniform(0, 1) * seconds)
    if target:
        _wait_for(lambda: any(out.glob(f"{target}/*.h5.*.partial")), process)
    for pid in reversed(family) if process.poll() is None else ():
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    return process.wait(timeout=60) != 0, any(out.rglob("*.h5.*.partial"))


def _run():
    case = example("roll")
    case["domain"]["degree"] = 24
    case["time"] = {"end": 0.3, "step": 5e-4, "scheme": "imex2"}
    case["output"] = {"every": 0.02, "checkpoint_every": "0.05s"}
    case["records"] = {
        "line": {"show": "T", "at": {"y": 0.3}},
        "mean": {"show": "T", "mean_over": "x", "average_from": 0.01},
    }

    def compare(resumed, unbroken):
        assert_same_fields(resumed, unbroken, 1e-10)
        np.testing.assert_array_equal(resumed.series["step"], unbroken.series["step"])
        np.testing.assert_allclose(resumed.series["Nu"], unbroken.series["Nu"], rtol=1e-9)
        for name, record in unbroken.records.items():
            for key, values in record.items():
                np.testing.assert_allclose(resumed.records[name][key], values, atol=1e-9)
        indices = ((own.folder / "fields.xdmf").read_text() for own in (resumed, unbroken))
        assert len(set(indices)) == 1

    return case, ["run"], compare


def _same(read, rtol):
    return lambda resumed, unbroken: np.testing.assert_allclose(read(resumed), read(unbroken), rtol)


def _table():
    case = example("hot-cylinder")
    case["domain"]["degree"] = 6
    words = ["sweep", "--vary", "R=0.15,0.2", "--vary", "Ra=10,25,50"]
    return case, words, _same(lambda result: result.series["Nu"], 1e-6)


def _orbit():
    own = {"A": "A*(1 - A^2 - B^2) - 3*B", "B": "B*(1 - A^2 - B^2) + 3*A"}
    case = stirred(own, (0.5, 0)) | {"output": {"checkpoint_every": "0.2s"}}
    period = _same(lambda result: result.summary["orbit"]["period"], 1e-8)
    return case, ["orbit", "--count", 1], period


def _fit():
    case = example("pumping-test")
    case["domain"]["degree"], case["time"]["tolerance"] = 3, 1e-3
    measured = {"of": "p_near", "time": [1e3, 1e4, 8e4], "value": [-1.3, -3.0, -4.6]}
    values = _same(lambda result: [own["value"] for own in result.summary["fit"].values()], 1e-4)
    words = ["fit", "--find", "transmissivity,storativity"]
    return case | {"observations": {"near": measured}}, words, values


def _site():
    case = example("site")
    case["domain"] |= {"degree": 4}
    case["flow"] |= {"stored": "0.25*p", "initial_pressure": 22}
    case["wells"]["pump"] |= {"radius": 150, "storage": 0.1}
    case |= {"time": {"end": 400, "step": 10, "scheme": "bdf2"}}
    case["diagnostics"] = {"drawn": "cumulative(rate_pump*C_pump)"}
    case["output"] |= {"checkpoint_every": "0.1s", "every": 50}

    def read(result):
        found, terms = result.summary["diagnostics"], result.summary["budgets"]["fluid"]["terms"]
        return [found["drawn"], found["p_pump"], *terms["river"].values()]

    return case, ["run"], _same(read, 1e-5)


#: Each gives a case, the words of a command, and a comparison of two of its results.
KINDS = (_run, _table, _orbit, _fit, _site)


def kill_and_resume(folder, kills, seed, kind=_run):
    """Returns how many of the kills came during a write."""
    case, words, compare = kind()
    words.insert(1, save(case, folder))
    cli(*words, "-o", "unbroken.out", "--overwrite", cwd=folder)
    unbroken = parspec.Result(folder / "unbroken.out")
    seconds = float(
        re.findall(r"finished in (\S+) s", (unbroken.folder / "run.log").read_text())[-1]
    )
    generator, done, during_writes = random.Random(seed), 0, 0
    while done < kills:
        shutil.rmtree(folder / "killed.out", ignore_errors=True)
        target = ("checkpoints", "fields", "records", None)[done % 4]
        target = target if target and (unbroken.folder / target).exists() else None
        killed, writing = _kill_once(
            folder, words, generator, seconds * (0.4 if target else 1), target
        )
        done, during_writes = done + killed, during_writes + writing
        cli(*words, "-o", "killed.out", "--resume", cwd=folder, ranks=generator.choice([1, 2]))
        resumed = parspec.Result(folder / "killed.out")
        assert resumed.summary["status"] == "finished"
        compare(resumed, unbroken)
        assert not any(resumed.folder.rglob("*.partial"))
    return during_writes


if __name__ == "__main__":
    count, seed = (int(word) for word in [*sys.argv[1:], *["50", "0"][len(sys.argv) - 1 :]])
    writes = 0
    for k, own in enumerate(KINDS):
        with tempfile.TemporaryDirectory() as scratch:
            writes += kill_and_resume(
                Path(scratch), len(range(k, count, len(KINDS))), seed + k, own
            )
    print(f"{count} kills, {writes} of them during a write: every resume ended in the right answer")
