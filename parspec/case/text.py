"""Turns the bytes of a case file, as people save and type it, into a TOML document."""

import re
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import tomli_w

from parspec.data.encoding import encoding_of
from parspec.errors import InputError

MAX_BYTES = 1_000_000
_MAX_NESTING = 8

_PIECE = re.compile(
    r'(?P<text>"""(?:\\.|[^\\])*?"""|\'\'\'.*?\'\'\'|"(?:\\.|[^"\\\n])*"|\'[^\'\n]*\')'
    r"""|(?P<curly>[“”„«»"][^“”„«»"\n]*[“”„«»"]|[‘’‚'][^‘’‚'\n]*[‘’‚'])"""
    r"|(?P<comment>#[^\n]*)"
    r"""|(?P<plain>[^\[\]{}(),=\n#"'“”„«»‘’‚]+|.)""",
    re.DOTALL,
)


def decode(data: bytes) -> tuple[str, bool]:
    """The text with plain line ends, and whether its encoding had to be guessed."""
    try:
        text, guessed = data.decode(encoding_of(data)), False
    except UnicodeDecodeError:
        text, guessed = data.decode("cp1252", errors="replace"), True
    return re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "").rstrip("\x1a")), guessed


def read_document(path: Path, problems: list[str], notes: list[str]) -> dict[str, Any]:
    """Read a case file. A line that cannot be read is left out, and joins `problems`."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the case file {path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than the {MAX_BYTES} bytes that a case file may have")
    text, guessed = decode(data)
    if "\0" in text:
        raise InputError(f"{path} is not a text file, so it is not a case file")
    if guessed:
        notes.append(f"{path.name} is not UTF-8, and was read as Windows-1252 (Western European)")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        mended = "".join(_mended_statements(text, problems))
    try:
        return tomllib.loads(mended)
    except ValueError as error:
        problems.append(f"a key or a section is given twice: {error}")
        raise InputError(f"{path}: " + "\n".join(problems)) from None


def read_settings(words: Iterable[str]) -> list[tuple[str, Any]]:
    """Those of --set."""
    pairs = [word.partition("=") for word in words]
    for key, sign, _ in pairs:
        if not sign:
            raise InputError(f"--set {key}: expected KEY=VALUE, as in --set Ra=200")
    return [(key, read_value(value)) for key, _, value in pairs]


def read_value(text: str) -> Any:
    """The value of a `--set`: TOML, or else a bare string."""
    if "#" in text and text[0] not in "\"'[{":
        return text
    try:
        return tomllib.loads(f"value = {_value(_pieces(text), 0)}")["value"]
    except ValueError:
        return text


def _pieces(text: str) -> list[str]:
    """Strings, brackets, separators and the runs between them, without comments."""
    pieces = []
    for match in _PIECE.finditer(text):
        if match.lastgroup == "curly":
            pieces.append(_string(match.group()[1:-1]))
        elif match.lastgroup == "plain":
            pieces.append(re.sub(r"[^\S\n]|\u200b", " ", match.group()))
        elif match.lastgroup == "text":
            pieces.append(match.group())
    return pieces


def _string(text: str) -> str:
    return tomli_w.dumps({"value": text}).partition("=")[2].strip()


def _split(pieces: list[str], separator: str, brackets: str = "[{(]})") -> Iterator[list[str]]:
    """Split at each `separator` that stands outside the brackets."""
    opening, closing = set(brackets[: len(brackets) // 2]), set(brackets[len(brackets) // 2 :])
    depth, part = 0, list[str]()
    for piece in pieces:
        depth = max(0, depth + (piece in opening) - (piece in closing))
        if piece == separator and depth == 0:
            yield part
            part = []
        else:
            part.append(piece)
    yield part


def _mended_statements(text: str, problems: list[str]) -> Iterator[str]:
    """Each statement as valid TOML, on the line where it stood."""
    line = 1
    for pieces in _split(_pieces(text), "\n", "[{]}"):
        typed = "".join(pieces)
        try:
            statement = _pair(pieces, 0) if "=" in pieces else typed.strip()
            tomllib.loads(statement)
        except (ValueError, RecursionError):
            shown = typed.strip().partition("\n")[0][:60]
            problems.append(
                f"line {line}: cannot read {shown!r}. Expected [section] or key = value, "
                "with every quote and bracket closed"
            )
            statement = ""
        lines = typed.count("\n") + 1
        yield statement + "\n" * max(1, lines - statement.count("\n"))
        line += lines


def _pair(pieces: list[str], depth: int) -> str:
    sign = pieces.index("=")
    key = "".join(pieces[:sign]).strip()
    return f"{_string(key) if key.isidentifier() else key} = {_value(pieces[sign + 1 :], depth)}"


def _value(pieces: list[str], depth: int) -> str:
    """Valid TOML for a value: what is bare and not TOML becomes a string, to be a formula."""
    solid = [index for index, piece in enumerate(pieces) if piece.strip()]
    if not solid or depth > _MAX_NESTING:
        raise ValueError
    pieces = pieces[solid[0] : solid[-1] + 1]
    text = "".join(pieces).strip()
    if (pieces[0], pieces[-1]) in [("[", "]"), ("{", "}")]:
        item = _value if pieces[0] == "[" else _pair
        parts = [part for part in _split(pieces[1:-1], ",") if "".join(part).strip()]
        return pieces[0] + ", ".join(item(part, depth + 1) for part in parts) + pieces[-1]
    if text[0] in "[{":
        raise ValueError
    try:
        tomllib.loads(f"value = {text}")
    except ValueError:
        if text[0] in "\"'":
            raise
        return _string(text)
    return text
