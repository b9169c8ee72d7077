import itertools
import tomllib

import pytest
from support import example

from parspec import InputError
from parspec.case.describe import describe
from parspec.case.load import case_text, load_case
from parspec.case.text import read_value

CLEAN = """\
title = "Cavité chauffée"  # étude
[parameters]
Ra = "10*Da"
Da = 10
[domain]
x = [-1, 1]
y = [0, 1]
degree = 8
[flow]
force = [0, "Ra*max(T, 0)"]
[heat]
diffusivity = 1
initial = "1 - x"
[boundary.xmin]
T = { value = 1, where = "y < 0.5" }
[time]
end = 1
step = 1e-3
scheme = "bdf2"
"""


def understood(folder, data):
    (folder / "c.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return describe(load_case(folder / "c.toml"))


@pytest.mark.parametrize(
    "saved",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("[heat]", "[Heat]")
        .replace("degree", "DEGREE")
        .replace("bdf2", "BDF2")
        .replace("T = {", "t = {"),
        CLEAN.replace("= 8", '= "8"').replace("[-1, 1]", '["-1", "1"]'),
        CLEAN.replace("1e-3", "1d-3"),
        CLEAN.replace("1e-3", ".001"),
        CLEAN.replace("-", "−"),
        CLEAN.replace('"1 - x"', "“1 – x”").replace('"bdf2"', "‘bdf2’"),
        CLEAN.replace('"', ""),
        CLEAN.replace(" = ", "\u00a0=\u00a0"),
        CLEAN.replace('[0, "Ra*max(T, 0)"]', "[\n  0,  # it's x\n  Ra*max(T, 0),\n]"),
    ],
    ids=itertools.count(),
)
def test_a_file_as_people_save_it_is_the_clean_case(tmp_path, saved):
    assert understood(tmp_path, saved) == understood(tmp_path, CLEAN)


def test_a_guessed_code_page_is_told(tmp_path):
    (tmp_path / "c.toml").write_bytes(CLEAN.encode("cp1252"))
    assert "Windows-1252" in load_case(tmp_path / "c.toml").notes[0]


def test_all_mistakes_are_reported_together(tmp_path):
    text = (
        CLEAN.replace("1e-3", "0,001").replace("diffusivity", "difusivity").replace("1 - x", "2x")
    )
    text = (
        text.replace("bdf2", "bfd2")
        .replace("Ra*max", "ra*max")
        .replace("degree = 8", "degree = 8\nwhat")
    )
    with pytest.raises(InputError) as caught:
        understood(tmp_path, text)
    for part in ("decimal point", "'diffusivity'?", "2*x", "'bdf2'?", "'Ra'?", "line 9"):
        assert part in str(caught.value)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"#" * 1_000_001, "larger than"),
        (b"\x89HDF\r\n\x1a\n\0\0\0", "not a text file"),
        (CLEAN + "end = 2\n", "given twice"),
        (CLEAN + "End = 2\n", "given twice"),
        (CLEAN.replace("[0, 1]", "[0, 1,5]"), "decimal comma"),
        (CLEAN.replace("[0, 1]", "[" * 5000), "line 7"),
        (CLEAN.replace("= 10\n", "= " + "9" * 5000 + "\n"), "finite"),
        (CLEAN.replace("= 10\n", '= "Ra/10"\n'), "circle: Ra -> Da -> Ra"),
        (b"", "domain.x: is missing"),
    ],
    ids=itertools.count(),
)
def test_unreadable_files(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        understood(tmp_path, data)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("Rayleigh", 5, "no such parameter"),
        ("parameters.ra", 5, "Did you mean 'Ra'"),
        ("domain.degre", 5, "Did you mean 'degree'"),
        ("domain.degree.x", 5, "no keys of its own"),
        ("heat.soret", 1, r"belongs in \[solute\]"),
        ("heat.dufour", 0.1, "has no C"),
        ("boundary.xmin.C", 1, r"no \[solute\]"),
        ("boundary.zmin.T", 1, "2D"),
        ("domain.periodic", ["x"], "x is periodic"),
        ("domain.periodic", ["z"], "not a choice"),
        ("domain.degree", 10**6, "from 2 to 4096"),
        ("domain.degree", 8.5, "whole number"),
        ("domain.degree", [8, 8, 8], "list of 2"),
        ("domain.x", [1, 0], "lower to a higher"),
        ("flow.force", "Ra*T", "list of 2"),
        ("flow.inertia", -1, "negative"),
        ("flow.inertia", "x", "cannot depend on x"),
        ("heat.initial", "T", "cannot depend on T"),
        ("heat.diffusivity", True, "number or a formula"),
        ("heat.diffusivity", float("nan"), "finite"),
        ("heat", 1, "must be a section"),
        ("boundary.xmin.T", {"transfer": 1}, "transfer, ambient"),
        ("boundary.xmin.T", "exact", r"needs an \[exact\]"),
        ("boundary.xmin", {"p": 0, "u_normal": 1}, "not both"),
        ("time.step", 0, "above 0"),
        ("time.end", -1, "above 0"),
        ("solver", {"operator": "matrix-free", "preconditioner": "ilu"}, "assembled"),
        ("output.checkpoint_every", "soon", "duration"),
        ("output.probes.a", [2, 0], "outside"),
        ("diagnostics.Sh", "flux_C_xmin", "Did you mean 'flux_T_xmin'"),
        ("diagnostics.time", "1", "meaning already"),
        ("diagnostics.a,b", "1", "a name has"),
    ],
)
def test_nothing_is_silently_ignored(key, value, message):
    with pytest.raises(InputError, match=message):
        load_case(example("cavity"), [(key, value)])


def test_parameters_may_have_any_name_and_order():
    case = example("cavity")
    case["parameters"] = {
        "Ra": "N*S*E*gamma*beta*lambda",
        **dict.fromkeys(["N", "S", "E", "gamma", "beta", "lambda"], 2),
    }
    assert load_case(case, [("N", 3)]).parameters["Ra"] == 96


def test_the_case_as_run_loads_again():
    case = load_case(
        example("cavity"), [("Ra", 7), ("TIME.Scheme", "imex2"), ("title", 'a "b"\n<c>')]
    )
    again = load_case(tomllib.loads(case_text(case, {})))
    assert describe(again) == describe(case)
    assert (again.parameters["Ra"], again.time.scheme, again.title) == (7, "imex2", 'a "b"\n<c>')


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("48", 48),
        ("[8, 9]", [8, 9]),
        ("auto", "auto"),
        ("[0, Ra*T]", [0, "Ra*T"]),
        ("{flux=1}", {"flux": 1}),
        ("it's", "it's"),
        ("run #2", "run #2"),
    ],
)
def test_a_set_value_is_toml_or_a_bare_string(text, value):
    assert read_value(text) == value


def test_an_exact_flow_must_have_no_divergence():
    with pytest.raises(InputError, match="divergence"):
        load_case(example("paper-space"), [("exact.u", ["x", 0])])
