"""The budgets by term: what each face, source and well brings in and takes out."""

from typing import Any

from parspec.output.result import Result
from parspec.plots.choices import Choices
from parspec.plots.style import panels, symbol

#: A term below this part of the largest would not show, and is mostly rounding errors.
_SEEN = 1e-6
#: The smaller terms beyond so many are drawn as one.
_MOST_TERMS = 12


def bars(budget: dict[str, Any]) -> list[tuple[str, float, float]]:
    """Each term's name, in and out. What is stored counts as out."""
    rows = [
        (name, own["in"] or 0.0, own["out"] or 0.0) for name, own in budget.get("terms", {}).items()
    ]
    rows.sort(key=lambda row: -max(row[1:]))
    if len(rows) > _MOST_TERMS:
        _, *others = zip(*rows[_MOST_TERMS - 1 :], strict=True)
        rows[_MOST_TERMS - 1 :] = [(f"{len(others[0])} others", sum(others[0]), sum(others[1]))]
    stored = budget["stored"] or 0.0
    rows += [("storage", max(-stored, 0.0), max(stored, 0.0))] * bool(rows)
    return [row for row in rows if max(row[1:]) > _SEEN * max(max(own[1:]) for own in rows)]


def is_open(result: Result) -> bool:
    """Whether any fluid enters or leaves the box. Its budget is the last."""
    found = list(result.summary.get("budgets", {}).values())
    return bool(found) and any(any(own.values()) for own in found[-1].get("terms", {}).values())


def budgets(result: Result, choices: Choices) -> Any:
    summary = result.summary
    found = {name: bars(own) for name, own in summary["budgets"].items()}
    names = choices.shown(found, [name for name, own in found.items() if own])
    counts = [len(found[name]) + 1 for name in names]
    height, shares = 0.55 + 0.24 * sum(counts) / len(names), {"height_ratios": counts}
    figure, axes = panels(len(names), 1, 5.5, height, summary["title"], gridspec_kw=shares)
    span = "over the run" if summary["command"] == "run" else "for unit time"
    for cell, name in zip(axes, names, strict=True):
        terms, inward, outward = zip(*found[name], strict=True) if found[name] else ((), (), ())
        largest = max([*inward, *outward], default=1.0)
        for amounts, sign, colour in ((inward, 1, "C0"), (outward, -1, "C3")):
            drawn = cell.barh(terms, [sign * own for own in amounts], color=colour, height=0.7)
            labels = [f"{own:.5g}" * (own > _SEEN * largest) for own in amounts]
            cell.bar_label(drawn, labels, padding=2, fontsize=7)
        cell.axvline(0, color="k", linewidth=0.7)
        cell.set_xlim(-1.35 * largest, 1.35 * largest)
        cell.invert_yaxis()
        cell.set_xlabel(f"{symbol(name)} {span}: out (left) and in (right)")
    return figure
