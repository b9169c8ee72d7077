"""A step against that of another commit, on the same case files. The two take turns.

Run as `versus_release.py --serve FOLDER`, it steps the cases on its input with FOLDER's parspec.
"""

import importlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import tomli_w
from releases import RELEASE, ROOT, built

BATCHES = 21


@contextmanager
def running_first_releases(case, changes, start):
    """`common.running` for the two releases that call themselves 0.1.0."""
    modules = "case.load drivers.request drivers.run drivers.session".split()
    load, request, run, session = (importlib.import_module(f"parspec.{name}") for name in modules)
    with tempfile.TemporaryDirectory() as folder:
        asked = request.Request(Path(folder), start_from=start, quiet=True)
        with session.open_session("run", load.load_case(case, changes.items()), asked) as opened:
            yield run.Run(opened), opened


def serve():
    sys.path.insert(0, sys.argv[2])
    from common import running, seconds_a_step

    import parspec

    running = running_first_releases if parspec.__version__ == "0.1.0" else running

    for line in sys.stdin:
        case, start, steps = json.loads(line)
        with running(case, {}, start and Path(start)) as (run, _):
            run.advance(12)
            for _ in range(BATCHES):
                sys.stdin.readline()
                print(seconds_a_step(run, steps), flush=True)


def cases(folder):
    from common import FOLD, bent, heated_from_below

    from parspec import examples

    def box(nodes, *arguments, **keys):
        return heated_from_below(nodes, *arguments, elements=False, **keys)

    layer = examples.document("layer") | {"output": {}}
    Path(folder, "layer.toml").write_text(tomli_w.dumps(layer))
    develop = [
        "-m",
        "parspec",
        "run",
        "layer.toml",
        "--set",
        "time.end=0.01",
        "-o",
        "start",
        "--overwrite",
    ]
    subprocess.run([sys.executable, *develop], cwd=folder, check=True, capture_output=True)
    start = f"{folder}/start"  # in the other commit's format, which both can read
    solute = {"solute": {"diffusivity": 0.5, "soret": 0.1, "initial": "y"}}

    def rolls(nodes, periodic, changes):
        """Once they have formed on a coarse grid."""
        coarse, case = (heated_from_below(own, periodic, "auto") for own in ((96, 32), nodes))
        for key, value in bent(case, changes).items():
            section, name = key.split(".")
            coarse[section][name] = case[section][name] = value
        coarse["time"]["end"], output = 0.02, tempfile.mkdtemp(dir=folder)
        Path(folder, "rolls.toml").write_text(tomli_w.dumps(coarse))
        line = [sys.executable, "-m", "parspec", "run", "rolls.toml", "-o", output]
        subprocess.run(line, cwd=folder, check=True, capture_output=True)
        return case, output, 10

    return {
        "production: 1536 x 256, periodic": (heated_from_below([1536, 256], True), None, 10),
        "production: 1024 x 1024, periodic": (heated_from_below([1024, 1024], True), None, 10),
        "production: the same, automatic": (
            heated_from_below([1024, 1024], True, "auto"),
            None,
            10,
        ),
        "production: 1024 x 1024, walls": (heated_from_below([1024, 1024]), None, 10),
        "production: 128 x 128 x 64": (heated_from_below([128, 128, 64], True), None, 10),
        "production: 512 x 256, viscous": rolls([512, 256], True, {"flow.viscosity": 1e-3}),
        "production: 1536 x 256, a fold": rolls([1536, 256], True, FOLD),
        "production: 1536 x 256, dispersion": rolls(
            [1536, 256], True, {"heat.dispersivity": [2e-3, 2e-4]}
        ),
        "128 x 128 x 64, periodic, automatic": (box([128, 128, 64], True, "auto"), None, 1),
        "128 x 128 x 64, periodic, elements": (
            heated_from_below([128, 128, 64], True, "auto"),
            None,
            1,
        ),
        "96 x 96 x 96, elements": (heated_from_below([96] * 3), None, 1),
        "layer, bdf2": (layer | {"time": layer["time"] | {"scheme": "bdf2"}}, start, 2),
        "layer": (layer, start, 20),
        "layer, alpha of T": (
            layer | {"flow": layer["flow"] | {"alpha": "exp(0.5 - T)"}},
            start,
            8,
        ),
        "layer, diffusivity of T": (
            layer | {"heat": layer["heat"] | {"diffusivity": "1 + T"}},
            start,
            8,
        ),
        "32 x 32, euler, ilu": (
            box([32, 32], scheme="euler") | {"solver": {"preconditioner": "ilu"}},
            None,
            2,
        ),
        "32 x 32": (box([32, 32]), None, 100),
        "32 x 32, bdf2, a solute": (box([32, 32], scheme="bdf2") | solute, None, 10),
        "128 x 128": (box([128, 128]), None, 25),
        "128 x 128, automatic": (box([128, 128], step="auto"), None, 5),
        "128 x 128, a solute": (box([128, 128]) | solute, None, 25),
        "128 x 128, euler": (box([128, 128], scheme="euler"), None, 3),
        "512 x 512": (box([512, 512]), None, 1),
        "64 x 64 x 64": (box([64, 64, 64]), None, 2),
    }


def start_up(tree, scheme):
    """The seconds of a whole process that takes two steps on a tiny grid."""
    case, start = Path(tree, "parspec", "examples", "cavity.toml"), time.perf_counter()
    tiny = ["--set=domain.degree=8", f"--set=time.scheme={scheme}"]
    tiny += ["--set=time.step=1e-4", "--set=time.end=2e-4"]
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "parspec", "run", case, "-o", folder, *tiny]
        subprocess.run(command, cwd=tree, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def compare(commit=RELEASE, only=""):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # cores may differ in speed
    with built(commit) as folder:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        servers = [
            subprocess.Popen([sys.executable, __file__, "--serve", tree], **pipes)
            for tree in (folder, ROOT)
        ]

        def seconds(server):
            print(file=server.stdin, flush=True)
            return float(server.stdout.readline())

        for name, job in cases(folder).items():
            if only not in name:
                continue
            for server in servers:
                print(json.dumps(job), file=server.stdin, flush=True)
            pairs = [list(map(seconds, servers)) for _ in range(BATCHES)][1:]
            ratio = statistics.median(then / now for then, now in pairs)
            print(
                f"{name:>36}: {ratio:.2f} times as fast, "
                f"{1e3 * statistics.median(now for _, now in pairs):.2f} ms",
                flush=True,
            )
        for server in servers:
            server.communicate()
        for scheme in ("euler", "imex2") if "start-up".startswith(only) else ():
            pairs = [[start_up(tree, scheme) for tree in (folder, ROOT)] for _ in range(BATCHES)]
            ratio = statistics.median(then / now for then, now in pairs[1:])
            print(f"{f'start-up, {scheme}':>36}: {ratio:.2f} times as fast, {min(pairs)[1]:.2f} s")


if "--serve" in sys.argv:
    serve()
else:
    compare(*sys.argv[1:])
