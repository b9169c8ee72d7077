"""The pictures of `verify`, `scaling` and `collect`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import NullLocator

from parspec.output.collection import Collection
from parspec.plots.style import panels, save, styled

Errors = Mapping[int, Sequence[float]]
#: A parameter that spans more than this factor gets logarithmic axes.
_WIDE = 20.0
_NORMS = ("$u$ in $L^2$", "$p$ in $H^1$", "$T$ in $H^1$", "$C$ in $H^1$")


def convergence(in_time: Errors, paper: Errors, in_space: Errors, path: Path) -> None:
    with styled():
        figure, (left, right) = panels(1, 2, 3.8, 3.2)
        for i, label in enumerate(_NORMS):
            left.loglog(list(in_time), [row[i] for row in in_time.values()], f"C{i}.-")
            left.loglog(
                list(paper), [row[i] for row in paper.values()], f"C{i}o", markerfacecolor="none"
            )
            right.semilogy(
                list(in_space), [row[i] for row in in_space.values()], f"C{i}.-", label=label
            )
        left.set(
            title="In time (circles: the paper's table)", xlabel="steps", ylabel="error at $t = 1$"
        )
        _ticks(left, list(in_time))
        right.set(title="In space", xlabel="degree")
        right.legend()
        save(figure, path)


def _ticks(axes: Any, counts: list[int]) -> None:
    axes.set_xticks(counts, list(map(str, counts)))
    axes.xaxis.set_minor_locator(NullLocator())


def scaling(rows: list[dict[str, Any]], parts: Sequence[str], title: str, path: Path) -> None:
    column = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    ranks, crowded = column["ranks"], column["oversubscribed"] > 0
    with styled():
        figure, (speed, efficiency, split) = panels(1, 3, 3.2, 3.0, title)
        fine = np.geomspace(ranks[0], ranks[-1])
        for axes, name, ideal in (
            (speed, "speedup", fine / ranks[0]),
            (efficiency, "efficiency", np.ones(len(fine))),
        ):
            axes.semilogx(fine, ideal, "--", color="grey", label="ideal")
            axes.semilogx(ranks, column[name], "o-", label="measured")
            if crowded.any():
                axes.semilogx(
                    ranks[crowded],
                    column[name][crowded],
                    "C3x",
                    markersize=10,
                    label="more ranks than cores",
                )
            axes.set(xlabel="ranks", ylabel=name.replace("speedup", "speed-up"), ylim=(0, None))
            _ticks(axes, list(ranks))
        speed.legend()
        bottom = np.zeros(len(rows))
        for part in parts:
            split.bar(list(map(str, ranks)), 1e3 * column[f"{part}_s"], bottom=bottom, label=part)
            bottom += 1e3 * column[f"{part}_s"]
        split.set(xlabel="ranks", ylabel="ms a step", ylim=(0, 1.5 * bottom.max()))
        split.legend(ncols=2, loc="upper center", columnspacing=0.8, handlelength=1)
        save(figure, path)


def collected(collection: Collection, names: list[str], path: Path) -> None:
    """Against the first key that differs, with a line for each set of the other keys' values."""
    rows, (first, *others) = collection.rows, collection.keys or ["folder"]
    places = [row.keys.get(first, row.folder.name) for row in rows]
    # A key that only follows the first does not tell lines apart.
    others = [
        key
        for key in others
        if len({(row.keys.get(first), row.keys.get(key)) for row in rows}) > len(set(places))
    ]
    labels = [", ".join(f"{key} = {row.keys.get(key)}" for key in others) for row in rows]
    is_numeric = not any(isinstance(place, str) for place in places)
    places = places if is_numeric else list(map(str, places))
    with styled():
        figure, axes = panels(
            len(names), 1, 5.0, 2.2 + 1.0 / len(names), collection.title, sharex=True
        )
        for cell, name in zip(axes, names, strict=True):
            means, errors, _ = np.transpose([collection.value(row, name) for row in rows])
            for label in dict.fromkeys(labels):
                own = np.flatnonzero(np.array(labels) == label)
                cell.errorbar(
                    [places[i] for i in own],
                    means[own],
                    np.nan_to_num(errors[own]),
                    fmt="o-",
                    markersize=3,
                    capsize=3,
                    label=label,
                )
            if is_numeric and max(places) > _WIDE * min(places) > 0:
                cell.set(xscale="log", yscale="log" if np.nanmin(means) > 0 else "linear")
            cell.set_ylabel(f"time average of {name}" if collection.window else name)
            cell.grid(alpha=0.3)
        if others:
            axes[0].legend()
        axes[-1].set_xlabel(first)
        save(figure, path)
