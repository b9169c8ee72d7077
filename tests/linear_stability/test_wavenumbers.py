"""Modes that vary along a third direction."""

import math

import numpy as np
import pytest
from combinations import FIRST_WITH_HOLES, Combination
from scipy.special import jnp_zeros
from support import any_ranks, box, example, first_on_any_ranks, slow

import parspec

LAYER = box(
    14,
    parameters={"Ra": 38, "m": 1},
    flow={"inertia": 0, "force": [0, "Ra*T"]},
    heat={"diffusivity": 1, "initial": "1 - y"},
    boundary={"ymin": {"T": 1}, "ymax": {"T": 0}},
)
CYLINDER = {"domain.axisymmetric": True}


def rates(result):
    return np.array([complex(*own) for own in result.summary["eigenvalues"]])


@pytest.mark.parametrize(
    ("radius", "waves", "expected"), first_on_any_ranks((1, 2, 39.50982097), (0.7, 1, 40.7374456))
)
def test_the_onset_in_a_cylinder(solve, radius, waves, expected):
    changes = CYLINDER | {"domain.x": [0, radius]}
    result = solve(LAYER, changes, "stability", critical="Ra", wavenumber=waves, count=1)
    assert result.summary["critical"]["value"] == pytest.approx(expected, abs=1e-7)
    assert result.summary["wavenumber"] == waves
    assert f"stable to modes with {waves} wave" in (result.folder / "run.log").read_text()


@pytest.mark.parametrize(
    ("rayleigh", "wavenumber", "expected"), [(100, 4, -5.5172812), slow(200, 6, 2.341382)]
)
def test_a_roll_against_modes_along_its_axis(solve, rayleigh, wavenumber, expected):
    changes = {"Ra": rayleigh, "domain.degree": 28 if rayleigh == 100 else 40}
    result = solve(example("roll"), changes, "stability", wavenumber=wavenumber, count=1)
    assert rates(result)[0] == pytest.approx(expected, abs=1e-6)


def test_the_mode_has_a_velocity_across_the_plane(solve):
    """It has no divergence. With T = sin(π y) cos(K z), uy is Ra K² / (K² + π²) times that."""
    mode = solve(LAYER, {"domain.x": [0, 0.3]}, "stability", wavenumber=3, count=1).modes[0]
    rise = 38 * 9 / (9 + math.pi**2)
    assert mode.evaluate("uy", 0.1, 0.5) == pytest.approx(rise, rel=1e-7)
    assert mode.evaluate("uz", 0.1, 0) == pytest.approx(-rise * math.pi / 3, rel=1e-7)


@pytest.mark.slow
def test_the_number_of_waves_that_comes_first(solve):
    result = solve(
        LAYER, CYLINDER, "stability", critical="Ra", wavenumber="m", vary="m=0:3", count=1
    )
    k = np.array([jnp_zeros(m, 2) for m in range(4)])
    assert result.series["m"].tolist() == [0, 1, 2, 3]
    assert result.series["Ra"] == pytest.approx(
        ((k**2 + math.pi**2) ** 2 / k**2).min(axis=1), rel=1e-7
    )
    assert result.summary["critical"]["at"] == {"m": 2}


@pytest.mark.parametrize("waves", first_on_any_ranks(1, 2))
@pytest.mark.parametrize("kind", ["box", "map"])
def test_a_viscous_swirl_in_a_cylinder(solve, waves, kind):
    """Between slip lids, the slowest flow of a disc with m waves decays at the square of a zero of
    J_(m+1). With one wave it crosses the axis.
    """
    from scipy.special import jn_zeros

    case = box([14, 6], flow={"inertia": 1, "alpha": 0, "viscosity": 1})
    case["boundary"] = {"ymin": {"slip": True}, "ymax": {"slip": True}}
    changes = CYLINDER | {"domain.y": [0, 0.2]}
    if kind == "map":
        changes["domain.map"] = ["xi*(1 + (1 - xi^2)*eta/4)", "eta"]
    result = solve(case, changes, "stability", wavenumber=waves, count=1)
    assert rates(result)[0] == pytest.approx(-(jn_zeros(waves + 1, 1)[0] ** 2), rel=1e-6)


def _steady(seed):
    """A 2D combination with data of its own, in place of an exact solution."""
    drawn = Combination(seed)
    case = drawn.case(6)
    if drawn.dimension == 3 or drawn.kind == "axis":
        return None
    for key in ("exact", "time", "wells"):
        case.pop(key, None)

    def given(own):
        return (
            {k: given(v) for k, v in own.items()}
            if isinstance(own, dict)
            else "y/2"
            if own == "exact"
            else own
        )

    case["boundary"] = given(case["boundary"])
    case["boundary"]["ymax"] |= {"T": "1 + y/3"} | ({"C": 1} if "solute" in case else {})
    case["boundary"]["ymin"]["T"] = 2
    for wall in case["boundary"].values():
        if "p" in wall and "solute" in case:
            wall["C"] = 0.5
        if "p" in wall and not isinstance(wall.get("T"), str | int):
            wall["T"] = 1.5
    case["solver"] = {"tolerance": 1e-10, "preconditioner": case["solver"]["preconditioner"]}
    return case


def _in_3d(case, wavenumber):
    """With three nodes along a periodic z, which hold the wavenumbers 0 and K alone."""
    domain, flow = dict(case["domain"]), dict(case["flow"])
    lines = domain.pop("map", None)
    domain |= {"z": [0, 2 * math.pi / wavenumber], "degree": [*domain["degree"], 3]}
    domain |= {"periodic": [*domain["periodic"], "z"]} | (
        {"map": [*lines, "zeta"]} if lines else {}
    )
    domain |= (
        {"elements": [1 if "x" in domain["periodic"] else 2, 2, 1]} if "elements" in domain else {}
    )

    def widened(own):
        return [[*own[0], 0], [*own[1], 0], [0, 0, own[0][0]]] if isinstance(own, list) else own

    flow |= {"force": [*flow["force"], 0], "alpha": widened(flow["alpha"])}
    heat = case["heat"] | {"diffusivity": widened(case["heat"]["diffusivity"])}
    return case | {"domain": domain, "flow": flow, "heat": heat}


SEEDS = [
    seed
    for seed in (*range(40), *range(FIRST_WITH_HOLES, FIRST_WITH_HOLES + 30))
    if (own := _steady(seed)) and not own["domain"]["axisymmetric"]
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_wavenumber_has_the_eigenvalues_of_the_same_case_in_3d(solve, seed):
    """A viscous flow's stabilisation follows the shortest side, which z must therefore not be."""
    case, wavenumber = _steady(seed), 2.0
    across = rates(solve(case, {}, "stability", wavenumber=wavenumber, count=2))
    whole = rates(
        solve(_in_3d(case, wavenumber), {"solver.preconditioner": "lu"}, "stability", count=14)
    )
    for rate in across[across.real > whole.real.min()][:2]:
        assert np.abs(whole - rate).min() < 1e-6 * abs(rate)
    assert across[0].real > whole.real.min()


@any_ranks(slow=True)
@pytest.mark.parametrize("viscosity", [slow(0), slow(0.1)])
def test_a_ring_has_the_modes_of_its_3d_map(solve, viscosity):
    changes = {"domain.x": [1, 2], "Ra": 20, "flow.viscosity": viscosity, "flow.inertia": 0.1}
    changes |= {"boundary": {"xmin": {"T": 1}, "xmax": {"T": 0}}, "domain.degree": 10}
    across = rates(solve(LAYER, changes | CYLINDER, "stability", wavenumber=1, count=1))
    changes |= {
        "domain.z": [0, 2 * math.pi],
        "domain.periodic": ["z"],
        "domain.degree": [10, 10, 8],
    }
    changes |= {"domain.map": ["xi*cos(zeta)", "eta", "xi*sin(zeta)"], "flow.force": [0, "Ra*T", 0]}
    whole = rates(solve(LAYER, changes | {"flow.inertia": 0.1}, "stability", count=8))
    assert np.abs(whole - across[0]).min() < 1e-4 * abs(across[0])


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        (CYLINDER, {"wavenumber": 1.5}, "must be whole"),
        ({"domain.z": [0, 1], "flow.force": [0, 0, "T"]}, {"wavenumber": 1}, "3D already"),
        ({}, {"wavenumber": "K"}, "wavenumber"),
        ({}, {"at": -1}, "must not be negative"),
    ],
)
def test_what_is_refused(solve, changes, options, message):
    with pytest.raises(parspec.InputError, match=message):
        solve(LAYER, changes, "stability", **options)
