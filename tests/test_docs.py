import argparse
import inspect
import re
import tomllib

import pytest
from support import ROOT, execute, python, slow

import parspec
from parspec import api
from parspec.case.keys import ANY, KEYS
from parspec.case.load import load_case
from parspec.cli.main import make_parser
from parspec.formulas.functions import FUNCTIONS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        slow(page) if page.stem in ("units", "cavity-study", "fitting", "shapes") else page
        for page in PAGES
        if any(blocks(page, kind) for kind in ("toml", "bash", "python"))
    ],
    ids=lambda page: page.stem,
)
def test_the_snippets_run(page, tmp_path):
    for case in blocks(page, "toml"):
        assert load_case(tomllib.loads(case)).title
        for name in re.findall(r"Save this as\s`(.*?)`", page.read_text()):
            (tmp_path / name).write_text(case)
    output = execute(["bash", "-ec", "\n".join(blocks(page, "bash"))], tmp_path, timeout=400).stdout
    output += execute(python("-c", "\n".join(blocks(page, "python"))), tmp_path).stdout
    for promised in re.findall(r"prints `(.*?)`|ends with (Nu = [\d.]+\d)", page.read_text()):
        assert "".join(promised) in output


def dotted(table, path=""):
    for key, inner in table.items():
        name = path + key.replace(ANY, "NAME")
        yield from dotted(inner, f"{name}.") if inner and path != "boundary." else [name]


def test_every_key_and_function_is_documented():
    page = "".join(map(text, "case-file aquifers holes data-files sites fitting orbits".split()))
    shared = rf"^(heat|solute|scalars\.NAME)\.(?=({'|'.join(KEYS['scalars'][ANY])}))"
    inner = r"(?<=\.)([xyz](min|max)?|NAME|rate)$"
    short = rf"{shared}|^(fields|wells|records|sources|observations)\.NAME\.|{inner}"
    keys = {re.sub(short, "", key).rstrip(".") for key in dotted(KEYS)}
    assert [key for key in keys if not re.search(rf"`{re.escape(key)}(\.\w+)?[` ]", page)] == []
    face = KEYS["boundary"]["all"]
    assert [
        key for key in ("T", "p", "u_normal", *face["T"]) if not re.search(rf"[` ]{key} = ", page)
    ] == []
    assert [name for name in FUNCTIONS if not re.search(rf"[` ]{name}[` (]", page)] == []


def test_every_command_and_flag_is_documented():
    pages = text("commands") + text("clusters")
    (commands,) = (a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        assert re.search(rf"`parspec {name}[ `]", pages)
        flags = [flag for action in parser._actions[1:] for flag in action.option_strings]
        assert [flag for flag in flags if not re.search(rf"[`[ ]{flag}[`= ]", pages)] == []


def test_every_public_name_is_documented():
    names = [*parspec.__all__, *api.Options.__annotations__]
    for function in (
        parspec.run,
        parspec.steady,
        parspec.stability,
        parspec.sweep,
        parspec.orbit,
        parspec.fit,
    ):
        names += list(inspect.signature(function).parameters)[:-1]
    names += [
        name for kind in (parspec.Result, parspec.Snapshot) for name in vars(kind) if name[0] != "_"
    ]
    assert [
        name
        for name in names
        if not re.search(
            rf"`(parspec\.|snapshot\.)?{name}(\(.*?\))?`|[(, ]{name}[,)=][^`\n]*`", text("python")
        )
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    assert page == PAGES[0] or f"docs/{page.name}" in PAGES[0].read_text()
