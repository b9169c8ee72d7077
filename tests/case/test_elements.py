"""Where the keys `elements`, `edges` and `grading` put the edges, and what is said without them."""

import numpy as np
import pytest
from support import example

from parspec import InputError
from parspec.case.load import load_case
from parspec.checks.features import unresolved_features


def changed(changes, name="cavity"):
    return load_case(example(name), list(changes.items()))


def test_edges_are_kept_and_the_rest_is_shared_out_by_length():
    domain = changed({"domain.elements": [2, 5], "domain.edges": {"y": [0.2, 0.25]}}).domain
    assert domain.edges[0] == (0, 0.5, 1)
    assert domain.edges[1] == pytest.approx((0, 0.2, 0.25, 0.5, 0.75, 1))
    assert changed({"domain.elements": 3}, "layer").domain.elements == (1, 3)


@pytest.mark.parametrize("grading", [{"ymin": 4}, {"ymax": 8}, {"ymin": 3, "ymax": 3}])
@pytest.mark.parametrize("count", [5, 6])
def test_grading_is_the_longest_element_over_the_one_at_the_face(grading, count):
    lengths = np.diff(
        changed({"domain.elements": count, "domain.grading": grading}).domain.edges[1]
    )
    for face, ratio in grading.items():
        assert lengths.max() / lengths[0 if face == "ymin" else -1] == pytest.approx(ratio)


@pytest.mark.parametrize(
    ("key", "formula", "edges"),
    [
        ("flow.alpha", "where(y > 0.41 and y < 0.43, 1e4, 1)", [0.41, 0.43]),
        ("flow.alpha", "2 + sign(y^2 - 0.09)", [0.3]),
        ("heat.capacity", "1 + floor(3*y)", [1 / 3, 2 / 3]),
        ("heat.source", "abs(y - 0.7) < 1e-7", [0.7 - 1e-7, 0.7 + 1e-7]),
        ("heat.initial", "sin(2*pi*y) > 0", [0.5]),
        ("heat.diffusivity", "1 + (T > 0.5) + y", []),
        ("heat.source", "(t > 0.01)*(y < 0.6)*(t < 0.011)", [0.6]),
        ("heat.source", "sin(T)*(y < 0.6)", [0.6]),
        ("heat.source", "(y < 0.6)*(T > 3)", [0.6]),
        ("boundary.xmin.T", {"value": 1, "where": "y < 0.6"}, [0.6]),
    ],
)
def test_automatic_edges_lie_on_the_jumps_and_silence_the_warning(key, formula, edges):
    case = changed({key: formula, "domain.edges": "auto", "time.step": "auto"})
    assert case.domain.edges[1][1:-1] == pytest.approx(edges, abs=1e-14)
    assert not unresolved_features(case, {"T": 0.0})
    warnings = unresolved_features(changed({key: formula}), {"T": 0.0}).values()
    assert len(warnings) == bool(edges)
    assert all(key in warning and 'edges = "auto"' in warning for warning in warnings)


def test_a_centre_of_mass_along_a_periodic_axis_is_no_narrow_feature():
    assert not unresolved_features(changed({"diagnostics.X": "mean(x*T)"}, "layer"), {"T": 0.5})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"domain.elements": 0}, "elements"),
        ({"domain.elements": [2, 2], "domain.periodic": ["y"]}, "y is periodic"),
        ({"domain.edges": {"y": [2]}}, "2 is outside the domain"),
        ({"domain.edges": {"z": [0.5]}}, "only an axis with walls"),
        ({"domain.edges": [0.5]}, "give them by axis"),
        ({"domain.grading": {"ymin": 4}}, "needs several elements"),
        ({"domain.elements": 4, "domain.grading": {"ymin": 0.5}}, "at least 1"),
    ],
)
def test_bad_layouts(changes, message):
    with pytest.raises(InputError, match=message):
        changed(changes)
