"""The case files that ship with parspec."""

import tomllib
from pathlib import Path
from typing import Any


def paths() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


def document(name: str) -> dict[str, Any]:
    return tomllib.loads(paths()[name].read_text(encoding="utf-8"))


def commands(name: str) -> list[str]:
    """The command lines that the example's opening comment offers."""
    lines = paths()[name].read_text(encoding="utf-8").splitlines()
    return [line[4:].partition("  ")[0] for line in lines if line.startswith("#   ")]
