"""The user's PETSc options: reading them, holding them, and those that PETSc reads at its start."""

import ctypes
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

from parspec.errors import InputError, suggestion
from parspec.parallel.collective import on_root
from parspec.parallel.runtime import Comm, PETSc, has_petsc

Options = dict[str, str | None]
_NESTED_FORMATS = ("ascii_xml", "ascii_flamegraph")
_LOG_FORMATS = ("default", "ascii_info", "ascii_info_detail", "ascii_csv", *_NESTED_FORMATS)


@cache
def _library() -> ctypes.CDLL:
    """What petsc4py does not wrap is called in the library itself."""
    return ctypes.CDLL(PETSc.__file__)


def petsc_reason(error: Exception) -> str:
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1].rstrip(". ")


def parse_options(words: Sequence[str]) -> Options:
    """PETSc's `-name value` and `-name`, with its files and prefixes expanded. The last wins."""
    pairs: list[list[Any]] = []
    for word in words:
        if word.startswith("-") and word[1:2].isalpha():
            pairs.append([word[1:], None])
        elif pairs and pairs[-1][1] is None:
            pairs[-1][1] = word
        else:
            raise InputError(f"'{word}' after -- is not a PETSc option such as -heat_ksp_monitor")
    options: Options = {}
    prefixes: list[str] = []
    for name, value in pairs:
        if name == "prefix_push":
            prefixes.append(value or "")
        elif name == "prefix_pop":
            del prefixes[-1:]
        else:
            is_file = name in ("options_file", "options_file_yaml")
            given = _read_file(name, value or "") if is_file else {name: value}
            options |= {"".join(prefixes) + key: item for key, item in given.items()}
    return options


def _read_file(option: str, path: str) -> Options:
    if not os.path.isfile(path):
        raise InputError(f"-{option} {path}: there is no such file")
    database = PETSc.Options().create()
    try:
        database.insertString(f'-{option} "{path}"')
        return {name: database.getString(name, "") or None for name in database.getAll()}
    except PETSc.Error as error:
        raise InputError(f"-{option} {path}: {petsc_reason(error)}") from None
    finally:
        database.destroy()


@contextmanager
def petsc_options(options: dict[str, Any]) -> Iterator[None]:
    """Hold `options` in PETSc's database for a while. Those that are there already win."""
    if not options:
        yield
        return
    database = PETSc.Options()
    present = database.getAll()
    added = [name for name in options if name not in present]
    for name in added:
        database[name] = options[name]
    try:
        yield
    finally:
        for name in added:
            del database[name]


def has_options(prefix: str) -> bool:
    names = PETSc.Options().getAll() if has_petsc() else ()
    return any(name.lower().startswith(prefix.lower()) for name in names)


def _format_number(name: str) -> int:
    """By the library's own list, since the numbers change between its releases."""
    names = (ctypes.c_char_p * 100).in_dll(_library(), "PetscViewerFormats")
    return next(number for number, known in enumerate(names) if known.decode().lower() == name)


@cache
def _begin_nested_log() -> None:
    """PETSc refuses a second call."""
    _library().PetscLogNestedBegin()


@contextmanager
def log_view(comm: Comm, options: Options) -> Iterator[None]:
    """Honour -log_view [ascii]:file:format:append, which PETSc itself reads only as it starts."""
    if "log_view" not in options:
        yield
        return
    parts = (options["log_view"] or "").split(":")
    parts = ["", *parts] if len(parts) == 1 and parts[0] != "ascii" else parts
    kind, file, form, mode = [*parts, "", "", ""][:4]
    form = form.lower() or "default"
    if kind not in ("", "ascii") or form not in _LOG_FORMATS:
        raise InputError(
            f"-log_view {options['log_view']}: expected :FILE:FORMAT. "
            f"{suggestion(form, _LOG_FORMATS)}"
        )
    if file and not on_root(comm, lambda: os.access(os.path.dirname(file) or ".", os.W_OK)):
        raise InputError(f"-log_view cannot write {file}")
    (_begin_nested_log if form in _NESTED_FORMATS else PETSc.Log.begin)()
    yield
    viewer = PETSc.Viewer().createASCII(file or "stdout", "a" if mode == "append" else "w", comm)
    viewer.pushFormat(_format_number(form))
    PETSc.Log.view(viewer)
    viewer.destroy()


def unused_options(options: Options) -> list[str]:
    """Those of the user's options that nothing has read."""

    def is_used(name: str) -> bool:  # petsc4py has no way to ask before 3.22
        flag = ctypes.c_int()
        _library().PetscOptionsUsed(None, name.encode(), ctypes.byref(flag))
        return bool(flag.value)

    return [f"-{name}" for name in options if name != "log_view" and not is_used(name)]
