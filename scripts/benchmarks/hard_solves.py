"""Whole processes on one core against the last release, on cases whose solves are hard.

hard_solves.py [NAME ...]     the named cases and examples, or all of them
hard_solves.py seeded         the share of tests/hard_cases.py that each solves
hard_solves.py peers          an onset beside Dedalus, and a wake beside FreeFEM
"""

import os
import statistics
import sys
from pathlib import Path

from hard_solve_cases import CASES, WAKE
from processes import pin_to_one_core, solved, timed
from releases import RELEASE, ROOT, built

from parspec import examples

#: A case is repeated, in turns, until it has taken so many seconds or rounds.
ENOUGH_SECONDS, MOST_ROUNDS = 12, 5
#: `measured` needs a file beside it. The others take minutes, in steps that `release` times.
LEFT_OUT = "measured", "layer", "plumes", "porous-bed"
#: A seeded case that takes longer counts as unsolved.
PATIENCE = 30


def difference(then, now):
    """The largest of their diagnostics and eigenvalues, as a part of its value or of 1."""

    def numbers(summary):
        own = summary["diagnostics"] | {"onset": summary.get("critical", {}).get("value", 0)}
        own |= {k: value[0] for k, value in enumerate(summary.get("eigenvalues", []))}
        return {key: value for key, value in own.items() if isinstance(value, float)}

    old, new = numbers(then), numbers(now)
    return max(abs(new[key] - value) / max(abs(value), 1) for key, value in old.items())


def examples_to_solve():
    for name in examples.paths():
        case = examples.document(name)
        if name not in LEFT_OUT:
            yield name, (case, "run" if "time" in case else "steady")


def against_release(release, names):
    for name, (case, words) in (CASES | dict(examples_to_solve())).items():
        if names and name not in names:
            continue
        pairs = []
        while len(pairs) < MOST_ROUNDS and sum(a + b for a, b in pairs) < ENOUGH_SECONDS:
            (before, then), (after, now) = (solved(tree, case, words) for tree in (release, ROOT))
            pairs.append((before, after))
        ratio = statistics.median(a / b for a, b in pairs)
        outcome = f"results differ by {difference(then, now):.0e}" if then and now else "FAILED"
        print(
            f"{name:>20}: {min(pairs)[0]:6.2f} s, now {min(b for _, b in pairs):6.2f} s: "
            f"{ratio:5.2f} times as fast; {outcome}",
            flush=True,
        )


def seeded(trees):
    sys.path.insert(0, str(ROOT / "tests"))
    from hard_cases import COUNT, KINDS, hard_case

    for label, tree in trees.items():
        times, failed = [], []
        for seed in range(COUNT):
            command, case = hard_case(seed)
            seconds, summary = solved(tree, case, command, PATIENCE)
            times.append(seconds)
            failed += [f"{KINDS[seed % len(KINDS)].__name__} {seed}"] * (not summary)
        print(
            f"{label}: {COUNT - len(failed)} of {COUNT} solved, in {sum(times):.0f} s; the worst "
            f"took {max(times):.1f} s. Unsolved: {', '.join(failed) or 'none'}",
            flush=True,
        )


def beside(name, ours, theirs):
    """Each is a function that returns its seconds and its answer."""
    rounds = [(ours(), theirs()) for _ in range(3)]
    (seconds, answer), (their_seconds, their_answer) = (
        min(own) for own in zip(*rounds, strict=True)
    )
    print(
        f"{name}: {seconds:.2f} s for {answer:.9g}, beside {their_seconds:.2f} s for "
        f"{their_answer:.9g}: {seconds / their_seconds:.2f} times as long",
        flush=True,
    )


def peers():
    here, (layer, words) = Path(__file__).parent, CASES["brinkman-onset"]

    def parspec(case, words, read):
        seconds, summary = solved(ROOT, case, words)
        return seconds, read(summary)

    def peer(*command):
        seconds, output = timed(command, here)
        return seconds, float(output.split()[-1])

    def onset(summary):
        return summary["critical"]["value"]

    dedalus = os.environ["DEDALUS_PYTHON"], "dedalus_onset.py"
    beside("onset, Dedalus", lambda: parspec(layer, words, onset), lambda: peer(*dedalus))
    beside(
        "neutral curve, Dedalus",
        lambda: parspec(layer, f"{words} --vary k=2:5", onset),
        lambda: peer(*dedalus, "curve"),
    )
    beside(
        "wake, FreeFEM",
        lambda: parspec(WAKE, "steady", lambda summary: summary["diagnostics"]["drop"]),
        lambda: peer("FreeFem++", "-nw", "-ns", "-v", "0", "wake.edp"),
    )


pin_to_one_core()
if sys.argv[1:] == ["peers"]:
    peers()
else:
    with built(RELEASE) as folder:
        if sys.argv[1:] == ["seeded"]:
            seeded({"now": ROOT, RELEASE: folder})
        else:
            against_release(folder, sys.argv[1:])
