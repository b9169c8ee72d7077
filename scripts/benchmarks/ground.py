"""Layered onsets against the uniform one, and the iterations that rough rock takes."""

import math
import tempfile
import time
from pathlib import Path

import numpy as np

import parspec
from parspec import examples

LAYERS = {
    "1": math.pi,
    "where(y < 0.5, 1, 10)": 4.24803,
    "where(y < 0.5, 1, 100)": 5.22961,
    "where(0.4 < y < 0.6, 10, 1)": 2.42442,
    "where(0.45 < y < 0.55, 100, 1)": 4.47193,
}


def timed(command, case, **keys):
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        summary = command(case, folder, quiet=True, **keys).summary
        return summary, time.perf_counter() - start


seconds = []
for alpha, wavenumber in [("1", math.pi), *LAYERS.items()]:  # the first warms up
    domain = {"x": [0, math.pi / wavenumber], "y": [0, 1], "degree": 12, "edges": "auto"}
    changes = {"flow.alpha": alpha, "domain": domain}
    summary, taken = timed(
        parspec.stability, examples.document("onset"), set=changes, critical="Ra"
    )
    seconds.append(taken)
    if seconds[1:]:
        print(
            f"{alpha:>32}: Ra = {summary['critical']['value']:.7f} in {taken / seconds[1]:.2f} of "
            f"the time"
        )

with tempfile.TemporaryDirectory() as data:
    for shape, degree in [
        ((20, 100), 2),
        ((20, 100), 6),
        ((100, 100), 4),
        ((8, 8, 8), 3),
        ((16, 16, 16), 3),
    ]:
        np.save(Path(data, "K.npy"), 10 ** np.random.default_rng(1).uniform(-3, 3, shape))
        box = {name: [0, n] for name, n in zip("xyz", shape[::-1], strict=False)}
        case = {
            "domain": box | {"degree": degree, "edges": "auto"},
            "fields": {"K": {"file": f"{data}/K.npy", "cells": True}},
            "flow": {"inertia": 0, "alpha": "1/K"},
            "boundary": {"xmin": {"p": 1}, "xmax": {"p": 0}},
            "time": {"end": 1, "step": 1},
        }
        summary, taken = timed(parspec.run, case)
        iterations = summary["solver"]["pressure"]["iterations"]
        print(
            f"{shape[::-1]} cells of degree {degree}, contrast 1e6: {iterations} iterations, "
            f"{taken:.1f} s"
        )
