"""What the figures hold, as they are about to be saved."""

from itertools import pairwise

import numpy as np
import pytest
from cavities import BLOCK, CIRCLE, hot_hole
from matplotlib.figure import Figure
from support import box, convecting

from parspec.cli.main import main


@pytest.fixture
def drawn(monkeypatch, tmp_path):
    """Runs a command, and gives its one figure."""
    figures, savefig = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda *a, **k: figures.append(a[0]) or savefig(*a, **k))

    def call(*words):
        assert main([*map(str, words), "-o", str(tmp_path / "picture.png")]) == 0
        return figures.pop()

    return call


def colour_at(axes, x, y):
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(axes.figure)
    canvas.draw()
    i, j = axes.transData.transform((x, y)).round().astype(int)
    return np.asarray(canvas.buffer_rgba())[-j - 2 : -j + 1, i - 1 : i + 2, :3].reshape(-1, 3)


@pytest.mark.parametrize(
    ("changes", "wall"),
    [
        ({"holes.h": CIRCLE}, 0.7),
        ({"holes.h": BLOCK}, 0.65),
        ({"flow.alpha": f"where({BLOCK['where']}, inf, 1)", "domain.edges": "auto"}, 0.65),
    ],
    ids=["circle", "block", "rock without flow"],
)
def test_no_field_is_painted_within_an_outline(solve, drawn, changes, wall):
    result = solve(box(5, boundary={"xmin": {"p": 1}, "xmax": {"p": 0}}), changes, "steady")
    axes = drawn("plot", result.folder, "fields").axes[0]
    inside = np.vstack([colour_at(axes, x, y) for x in (0.38, 0.5, 0.62) for y in (0.38, 0.55)])
    assert len(np.unique(inside, axis=0)) == 1
    assert colour_at(axes, wall, 0.5).sum(axis=1).min() < 200


def test_a_steady_record_is_a_curve(solve, drawn):
    case = hot_hole(CIRCLE, 5) | {"records": {"local": {"on": "core", "show": {"Nu": "flux_T"}}}}
    result = solve(case, {}, "steady")
    (line,) = drawn("plot", result.folder, "local").axes[0].lines
    assert set(result.records["local"]["Nu"][0]) <= set(line.get_ydata())


def test_long_coordinates_do_not_overprint(solve, drawn):
    case = box(3, boundary={"xmin": {"p": 1}, "xmax": {"p": 0}})
    changes = {"domain.x": [512000, 512900], "domain.y": [5403000, 5404500]}
    axes = drawn("plot", solve(case, changes, "steady").folder, "fields").axes[0]
    axes.figure.canvas.draw()  # or the labels keep the size that they had in the file
    boxes = [label.get_window_extent() for label in axes.get_xticklabels() if label.get_text()]
    assert len(boxes) > 1 and not any(a.overlaps(b) for a, b in pairwise(boxes))


def test_a_run_that_was_stopped_shows_its_latest_state(solve, drawn):
    result = solve(convecting(), {"output.every": 1}, steps=3)
    assert "t = 0.012" in drawn("plot", result.folder, "fields")._suptitle.get_text()


def test_panels_share_one_scale(solve, drawn, capsys):
    vary = ["heat.diffusivity=1,2", "Ra=10,20,40"]
    folder = solve(hot_hole(CIRCLE, 4), {}, "sweep", vary=vary).folder
    figure = drawn("collect", folder, "--fields", "T,psi", "--where", "Ra=10,40")
    panels = [axes for axes in figure.axes if axes.get_title()]
    titles = [f"heat.diffusivity = {k}, Ra = {Ra}" for k in (1, 2) for Ra in (10, 40)]
    assert [axes.get_title() for axes in panels] == 2 * titles
    assert len({axes.collections[0].get_clim() for axes in panels}) == 2
    assert main(["collect", str(folder), "--fields", "T", "--where", "Ra=15"]) == 2
    assert "its values are 10, 20, 40" in capsys.readouterr().err
