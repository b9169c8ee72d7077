"""Checkpoints: a snapshot, the states before it, a record of all else, and a checksum."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.case.domain import Domain
from parspec.case.load import case_text
from parspec.case.schema import Case
from parspec.errors import InputError, ParspecError
from parspec.grid.layout import layout_of
from parspec.model.model import Model
from parspec.output import files
from parspec.output.format import SEALED, Unreadable, reading
from parspec.output.hdf5 import Writer, whole_sums
from parspec.parallel.collective import on_all, on_root
from parspec.parallel.runtime import Comm
from parspec.physics.state import State

_KEPT = 2
#: What a state has besides its fields. Formats 1 and 2 lack the last four, and 3 the last two.
_CLOCK = ("time", "step", "step_size", "totals", "carried", "heads", "integrals")


class Checkpoint(NamedTuple):
    path: Path
    domain: Domain
    states: list[State]  # the latest first
    record: dict[str, Any]


def _checksum(comm: Comm, states: list[State], record: bytes) -> str:
    """SHA-256 of the record and of each plane's CRC-32, so the same on any number of ranks."""
    planes = whole_sums(comm, [field for state in states for field in state.fields])
    return hashlib.sha256(record + planes.astype("<u4").tobytes()).hexdigest()


def _datasets(level: int, names: list[str]) -> list[str]:
    """For each field that a state may have: the named ones, and the unprojected velocity."""
    unprojected = [f"history/{level}/unprojected.{name}" for name in names[names.index("p") + 1 :]]
    return [f"history/{level}/{name}" if level else name for name in names] + unprojected


def sealed_rock(model: Model) -> dict[str, Array]:
    """The dataset by which pictures know it, if there is any."""
    sealed = model.fluid.regions.sealed
    return {} if sealed is None else {SEALED: sealed.astype(np.int8)}


def write_checkpoint(
    writer: Writer, folder: Path, model: Model, states: list[State], record: dict[str, Any]
) -> Path:
    """Write the new one first, and only then drop all but the last two up to it."""
    levels = [{name: getattr(state, name) for name in _CLOCK} for state in states]
    case = {"case": case_text(model.case, {}), "identity": model.case.identity}
    text = model.comm.bcast(
        json.dumps({**record, **case, "levels": levels}, default=np.ndarray.tolist).encode()
    )
    history = {
        dataset: field
        for level, state in enumerate(states)
        for dataset, field in zip(_datasets(level, state.names), state.fields, strict=False)
        if dataset not in state.names
    }
    path = files.numbered_path(folder / files.CHECKPOINTS, states[0].step)
    checksum = np.bytes_(_checksum(model.comm, states, text))
    writer.write(
        path,
        model.grid,
        states[0],
        history,
        {"record": np.frombuffer(text, np.uint8), **sealed_rock(model)},
        {"checksum": checksum},
    )

    def prune() -> None:
        with files.writing(path.parent):
            paths = files.numbered(path.parent)
            end = paths.index(path) + 1
            for other in paths[end:] + paths[:end][:-_KEPT]:
                other.unlink()

    on_root(model.comm, prune)
    return path


def read_checkpoint(path: Path, comm: Comm) -> Checkpoint:
    """Raises Unreadable on all ranks if any part of the file is damaged."""

    def read() -> tuple[Checkpoint, bytes, str]:
        with reading(path) as (file, header):
            text = file["record"][()].tobytes()
            record = json.loads(text)
            planes = layout_of(header.domain, comm.size).slabs[comm.rank]
            states = []
            for level, clock in enumerate(record["levels"]):
                datasets = enumerate(_datasets(level, header.names))
                present = [own for row, own in datasets if row < len(header.names) or own in file]
                fields: Array = np.array([file[dataset][planes] for dataset in present])
                states.append(State(fields, header.names, **clock))
            return (
                Checkpoint(path, header.domain, states, record),
                text,
                file.attrs["checksum"].decode(),
            )

    checkpoint, text, checksum = on_all(comm, read)
    if _checksum(comm, checkpoint.states, text) != checksum:
        raise Unreadable(f"{path} is damaged: its checksum does not match")
    return checkpoint


def is_checkpoint(path: Path) -> bool:
    with reading(path) as (file, _):
        return "checksum" in file.attrs


def newest_checkpoint(folder: Path, comm: Comm, warn: Callable[[str], None]) -> Checkpoint | None:
    """The newest one that is whole, or None if the folder has none at all."""
    paths = on_root(comm, lambda: files.numbered(folder / files.CHECKPOINTS))
    for path in reversed(paths):
        try:
            return read_checkpoint(path, comm)
        except Unreadable as error:
            warn(f"{error}. Falling back to the checkpoint before it")
    if paths:
        raise ParspecError(
            f"every checkpoint in {paths[0].parent} is damaged. Start a new run from a snapshot "
            f"with --from {folder / files.FIELDS}/NUMBER.h5 and another -o, or afresh with "
            "--overwrite"
        )
    return None


def require_same_model(checkpoint: Checkpoint, case: Case) -> None:
    if changes := case.changes_since(checkpoint.record["identity"], may_add=True):
        raise InputError(
            f"cannot resume, since the model has changed: {'; '.join(changes)}. "
            f"To go on with these changes, start a new run with --from {checkpoint.path} and "
            "another -o"
        )
