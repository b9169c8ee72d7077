"""Times the first solving command of each example, and draws its pictures for the manual."""

import shlex
import sys
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path

from PIL import Image

from parspec import examples
from parspec.cli.main import main

ROOT = Path(__file__).parents[2]
#: By the name of each picture: its example, and what `parspec plot` is asked for.
PICTURES = {name: (name, "fields") for name in examples.paths() if not name.startswith("paper")} | {
    "onset": ("onset", "modes"),
    "double-diffusive": ("double-diffusive", "branch"),
    "vibration": ("vibration", "onset"),
    "doublet-production": ("doublet", "series --show T_producer"),
    "freezing": ("freezing", "series"),
    "pumping-test": ("pumping-test", "series"),
    "heat-store-wells": ("heat-store", "series --show T_warm,T_cold"),
    "site": ("site", "fields --show p,C"),
    "site-budgets": ("site", "budgets"),
    "leaky-fit": ("leaky-fit", "fit"),
    "co2-flux": ("co2", "series"),
    "random-rock-ground": ("random-rock", ""),
    "rotating-layer": ("rotating-layer", "fields --show T,uy --slice y=0.5"),
}
#: The pictures of docs/cavity-study.md: the lists of a sweep, and the command that draws it.
STUDY = {
    "hot-cylinder-panels": ("--vary R=0.1,0.2 --vary Ra=25,50,100", "collect --fields T,psi"),
    "hot-cylinder-local": ("--vary Ra=25,50,100", "plot local"),
}
#: Those whose last solving command is the one to draw.
LAST = ("double-diffusive", "rotating-layer", "vibration")
WIDTH = 900


def parspec(*words):
    with tempfile.TemporaryFile("w") as log, redirect_stdout(log):
        if main(list(map(str, words))):
            sys.exit(f"parspec {words[0]} failed")


def solve(name, folder):
    lines = [line.partition("parspec ")[2] for line in examples.commands(name)]
    solving = [line for line in lines if not line.startswith("plot")]
    command, _, *flags = shlex.split(solving[-1 if name in LAST else 0])
    start, again = time.perf_counter(), "--resume" if command == "run" else "--overwrite"
    parspec(command, examples.paths()[name], *flags, "-o", folder, again)
    print(f"{name:>18}: {time.perf_counter() - start:6.1f} s", flush=True)


def draw(picture, *words):
    parspec(*words, "-o", large := ROOT / "gallery.out" / f"{picture}.png")
    image = Image.open(large).convert("RGB")
    image.thumbnail((WIDTH, WIDTH), Image.LANCZOS)
    image.quantize(dither=Image.Dither.NONE).save(ROOT / "docs/images" / large.name, optimize=True)


for name in sys.argv[1:] or [name for name in examples.paths() if name != "plumes"]:
    folder, case = ROOT / "gallery.out" / name, examples.paths()[name]
    solve(name, folder)
    for picture, (example, kind) in PICTURES.items():
        if example == name:
            draw(picture, "plot", *([folder, *kind.split()] if kind else [case]))
    for picture, (lists, drawing) in STUDY.items():
        if picture.startswith(name):
            parspec("sweep", case, *lists.split(), "-o", folder, "--overwrite")
            draw(picture, drawing.split()[0], folder, *drawing.split()[1:])
