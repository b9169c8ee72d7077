"""Each warning's advice is followed as it is written, and then helps."""

import re
import tomllib

import pytest
from support import any_ranks, box, cli, column, example, save, the_message

from parspec.case.load import load_case
from parspec.checks.features import unresolved_features

ONE_STEP = {"end": 1, "step": 1}


def warning_of(result, start):
    (found,) = [own for own in result.summary["warnings"] if start in own]
    return found


def in_domain(warning):
    """The keys that it says to set."""
    lines = warning.partition("in [domain]: ")[2] or warning.partition("to [domain]: ")[2]
    keys = tomllib.loads(lines.partition(", or ")[0].replace(" and ", "\n"))
    return {f"domain.{key}": value for key, value in keys.items()}


def unseen(case, changes):
    return list(unresolved_features(load_case(case, changes.items()), {}).values())


def test_a_coarse_grid_gets_a_higher_degree_or_an_accuracy(solve):
    first = solve(example("cavity"), {"domain.degree": 8}, "steady")
    warning = warning_of(first, "too coarse")
    degrees = tomllib.loads(re.findall(r"--set 'domain.(.*?)'", warning)[0])["degree"]
    accuracy = float(re.findall(r"--accuracy (\S+)", warning)[0])
    errors = [
        abs(own.summary["diagnostics"]["Nu"] / 3.111353 - 1)
        for own in (
            first,
            solve(example("cavity"), {"domain.degree": degrees}, "steady"),
            solve(example("cavity"), {"domain.degree": 8}, "steady", accuracy=accuracy),
        )
    ]
    assert errors[1] < errors[0] / 10 and errors[2] < accuracy


@pytest.mark.parametrize(
    "domain", [{}, {"edges": "auto"}, {"edges": {"x": [0.5]}}, {"periodic": ["x"]}]
)
def test_one_change_lets_the_grid_see_all_narrow_features(domain):
    spots = " + ".join(
        f"exp(-((x - {x})^2 + (y - {y})^2)/4e-4)" for x, y in ((0.2, 0.3), (0.77, 0.6), (0.45, 0.9))
    )
    case = box(8, heat={"diffusivity": "1 + (y > 0.5)*0", "source": spots})
    case["domain"] |= domain
    (warning,) = unseen(case, {})
    assert not unseen(case, in_domain(warning))


def test_a_jump_gets_its_edges():
    case = box(4, heat={"diffusivity": "where(0.3 < x < 0.6, 5, 1)"})
    (warning,) = unseen(case, {})
    assert not unseen(case, in_domain(warning))


def test_a_jump_that_no_edge_can_follow_is_smoothed():
    (warning,) = unseen(box(24, heat={"diffusivity": 1, "source": "x + y > 1"}), {})
    smooth = warning.rpartition("as in ")[2].replace("distance", "(x + y - 1)")
    assert not unseen(box(24, heat={"diffusivity": 1, "source": smooth}), {})


def test_a_narrow_well_gets_edges_and_then_a_degree():
    case = box(2, wells={"w": {"at": [0.3, 0.4], "radius": 0.01, "rate": 1}})
    assert 'edges = "auto"' in unseen(case, {})[0]
    (warning,) = unseen(case, {"domain.edges": "auto"})
    assert '"auto"' not in warning
    degrees = tomllib.loads("to = " + warning.rpartition(" to ")[2])["to"]
    assert not unseen(case, {"domain.edges": "auto", "domain.degree": degrees})


def test_a_viscous_layer_gets_edges_and_then_a_degree():
    case = box(2, flow={"inertia": 0, "viscosity": 1e-5})
    assert 'edges = "auto"' in unseen(case, {})[0]
    (warning,) = unseen(case, {"domain.edges": "auto"})
    assert warning.endswith("Raise domain.degree")
    assert not unseen(case, {"domain.edges": "auto", "domain.degree": 6})


@pytest.mark.parametrize("viscosity", [1e-26, 1e-34])
def test_a_layer_thinner_than_any_element_leaves_darcys_flow(solve, viscosity):
    case = box(
        4,
        boundary={"xmin": {"p": 1}, "xmax": {"p": 0}},
        diagnostics={"Q": "integral(u_normal, xmax)"},
    )
    summary = solve(case, {"domain.edges": "auto", "flow.viscosity": viscosity}, "steady").summary
    assert summary["diagnostics"]["Q"] == pytest.approx(1, rel=1e-6) and not summary["warnings"]


@any_ranks
def test_an_inertia_that_was_not_given_is_named_where_it_matters(solve):
    case = column(
        4, 1, boundary={"xmin": {"p": 1}, "xmax": {"p": 0}}, time={"end": 0.5, "step": 0.1}
    )
    case["flow"] = {"alpha": 1 / 460}
    assert "set flow.inertia = 0" in warning_of(solve(case), "flow.inertia")
    meant = solve(case, {"flow.inertia": 0}).summary
    assert meant["diagnostics"]["max_speed"] == pytest.approx(460) and not meant["warnings"]
    for harmless in ({"flow.inertia": 1}, {"flow.alpha": 1e4}, {"boundary.xmin.p": 0}):
        assert not solve(case, harmless).summary["warnings"]


@any_ranks
@pytest.mark.parametrize("command", ["run", "steady"])
@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"flow.source": "1 - p"}, "heat.injected"),
        ({"wells.w": {"at": [0.5, 0.5], "radius": 0.4, "rate": 1}}, "wells.w.T"),
    ],
)
def test_fluid_that_enters_without_a_value_is_named(solve, command, changes, key):
    case = box(
        8,
        heat={"diffusivity": 1, "initial": 285},
        boundary={"xmax": {"p": 0, "T": 285}},
        time=ONE_STEP,
    )
    assert warning_of(solve(case, changes, command), "is not given").startswith(key)
    stated = solve(case, changes | {key: 285}, command).summary
    assert stated["diagnostics"]["mean_T"] == pytest.approx(285)
    clean = solve(case, changes | {"heat.initial": 0}, command).summary
    assert not any("is not given" in own for own in stated["warnings"] + clean["warnings"])


@any_ranks
def test_a_record_on_an_edge_says_which_side_it_took(solve):
    case = box(
        4,
        heat={"diffusivity": "where(y < 0.5, 4, 1)"},
        boundary={"ymin": {"T": 1}, "ymax": {"T": 0}},
    )
    case["records"] = {"top": {"show": {"slope": "-dy(T)", "T": "T"}, "at": {"y": 0.5}}}
    case["domain"]["edges"] = "auto"
    warning = warning_of(solve(case, command="steady"), "records.top")
    assert "slope jumps. It takes the side below" in warning
    for side, slope in (("below", 0.4), ("above", 1.6)):
        result = solve(case, {"records.top.side": side}, "steady")
        assert (
            result.records["top"]["slope"] == pytest.approx(slope)
            and not result.summary["warnings"]
        )


def test_a_probe_between_two_beds_is_named(solve):
    case = box(
        2, boundary={"xmin": {"p": 1}, "xmax": {"p": 0}}, output={"probes": {"a": [0.3, 0.5]}}
    )
    changes = {"domain.edges": "auto", "flow.alpha": "where(y < 0.5, 4, 1)"}
    assert "ux jumps" in warning_of(solve(case, changes, "steady"), "output.probes.a")
    moved = solve(case, changes | {"output.probes.a": [0.3, 0.501]}, "steady").summary
    assert moved["diagnostics"]["ux_a"] == pytest.approx(1) and not moved["warnings"]


def test_a_steady_state_outside_its_bounds_is_named(solve):
    case = column(6, 1, solute={"diffusivity": 0.02, "bounds": [0, 1]})
    case["boundary"] = {"xmin": {"u_normal": -1, "C": 0}, "xmax": {"p": 0, "C": 1}}
    assert "--accuracy" in warning_of(solve(case, command="steady"), "solute.bounds do not hold")
    assert not solve(case, command="steady", accuracy=1e-4).summary["warnings"]


def test_only_a_fluid_that_could_move_is_said_to_be_motionless(solve):
    case = box(
        4,
        heat={"diffusivity": 1, "initial": "1 - y"},
        boundary={"ymin": {"T": 1}, "ymax": {"T": 0}},
    )
    assert not solve(case, command="steady").summary["warnings"]
    heated = {"flow.force": [0, "60*T"], "domain.degree": 12}
    warning = warning_of(solve(case, heated, "steady"), "motionless")
    disturbed = heated | {"heat.initial": "1 - y + " + warning.rpartition("adding ")[2]}
    assert not solve(case, disturbed, "steady").summary["motionless"]


def test_a_budget_is_judged_at_the_end_of_a_run(solve):
    case = example("henry") | {"time": {"end": 1e-9, "step": 1e-12}}
    assert not any("budget" in own for own in solve(case, steps=1).summary["warnings"])


def test_a_resumed_run_says_that_its_series_has_a_gap(solve):
    case = box(2, heat={"diffusivity": 1, "source": 1}, time={"end": 1, "step": 0.1})
    folder = solve(case, steps=5).folder
    lines = (folder / "series.csv").read_text().splitlines(keepends=True)
    (folder / "series.csv").write_text("".join(lines[:4]))
    assert "3 of the 6 rows" in warning_of(solve(case, output=folder, resume=True), "series.csv")


def test_what_would_fail_or_never_end_is_said_at_once(tmp_path):
    case = box(2, heat={"diffusivity": 1}, time={"end": 0.02, "step": 1e-17})
    assert "2e+15 steps" in cli("check", save(case, tmp_path), cwd=tmp_path).stdout
    case["records"] = {"r" * 300: {"show": "T"}}
    assert "200 characters" in the_message(cli("run", save(case, tmp_path), cwd=tmp_path, status=2))
