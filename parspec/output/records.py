"""records/NAME.h5: arrays against time, or their running mean.

HDF5 cannot append safely, so new samples wait in a plain file. Before each checkpoint they join
the old ones in a new HDF5 file, which then takes the name. So a kill loses only what a resumed run
computes again. Only rank 0 writes.
"""

import base64
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from parspec.arrays import Array
from parspec.datasets import opened
from parspec.errors import InputError, suggestion
from parspec.output import files
from parspec.output.format import FORMAT_VERSION, Unreadable
from parspec.version import VERSION

#: Values that are copied at a time, and that make one chunk with a checksum.
_BATCH, _CHUNK = 2**20, 2**15
_MARK = "record"


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    try:
        with opened(path) as file:
            if file.attrs[_MARK] is not None and file.attrs["format_version"] > FORMAT_VERSION:
                raise ValueError("its format is newer than this parspec's")
            yield file
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise Unreadable(f"cannot read {path} as a record: {error}") from None


def our_records(folder: Path) -> list[Path]:
    found = []
    for path in sorted((folder / files.RECORDS).glob("*.h5")):
        with suppress(Unreadable), _reading(path):
            found.append(path)
    return found


def record_path(folder: Path, name: str) -> Path:
    return folder / files.RECORDS / f"{name}.h5"


def require_free_records(folder: Path, names: list[str]) -> None:
    for path in (record_path(folder, name) for name in names):
        if path.exists() and path not in our_records(folder):
            raise InputError(
                f"{path} is in the way: it is damaged, or no record of parspec's. Move it, or "
                "give the record another name"
            )


class Record(Mapping[str, Array]):
    """The datasets of one record by name, each read when it is asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with _reading(path) as file:
            self._names = list(file)
            #: What it shows, and the coordinate of each of their indices.
            self.shown, self.axes = (
                bytes(file.attrs[key]).decode().split() for key in ("shown", "axes")
            )
            self.place = bytes(file.attrs["place"]).decode().strip()
            #: For a running mean, the times that it spans.
            self.window = tuple(file.attrs.get("window", ()))

    def __getitem__(self, name: str) -> Array:
        if name not in self._names:
            raise KeyError(f"{self.path} has no '{name}'. {suggestion(name, self._names)}")
        with _reading(self.path) as file:
            return np.asarray(file[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"Record({str(self.path)!r})"


class _Writer:
    def __init__(
        self, path: Path, names: list[str], coordinates: dict[str, Array], place: str
    ) -> None:
        self.path, self._names, self._coordinates, self._place = path, names, coordinates, place
        self._shape = tuple(map(len, coordinates.values()))

    @contextmanager
    def _new_file(self, count: int | None) -> Iterator[Any]:
        """With empty datasets for `count` samples, or without a time."""
        partial, clock = files.partial_name(self.path), [] if count is None else [count]
        with files.writing(self.path):
            self.path.parent.mkdir(exist_ok=True)
            try:
                with opened(partial, "w") as file:
                    axes = ["time"] * len(clock) + list(self._coordinates)
                    file.attrs.update({_MARK: 1, "format_version": FORMAT_VERSION})
                    file.attrs["parspec_version"] = np.bytes_(VERSION)
                    for key, words in {
                        "shown": self._names,
                        "axes": axes,
                        "place": [self._place],
                    }.items():
                        file.attrs[key] = np.bytes_(" ".join([*words, ""]).encode() or b" ")
                    for name, values in self._coordinates.items():
                        file.create_dataset(name, data=values, fletcher32=True).make_scale(name)
                    if clock:
                        self._create(file, "time", [count], float).make_scale("time")
                        self._create(file, "step", [count], int).dims[0].attach_scale(file["time"])
                    for name in self._names:
                        dataset = self._create(file, name, [*clock, *self._shape], float)
                        for dimension, axis in zip(dataset.dims, axes, strict=True):
                            dimension.attach_scale(file[axis])
                    yield file
                files.publish(partial, self.path)
            finally:
                partial.unlink(missing_ok=True)

    @staticmethod
    def _create(file: Any, name: str, shape: list[Any], kind: type) -> Any:
        if not shape or not shape[0]:
            return file.create_dataset(name, shape, kind)
        rows = min(shape[0], max(1, _CHUNK // int(np.prod(shape[1:]))))
        return file.create_dataset(name, shape, kind, chunks=(rows, *shape[1:]), fletcher32=True)


class RecordSeries(_Writer):
    def __init__(
        self, path: Path, names: list[str], coordinates: dict[str, Array], place: str
    ) -> None:
        super().__init__(path, names, coordinates, place)
        self._spool = files.partial_name(path.with_suffix(".samples"))
        shown = [(name, float, self._shape) for name in names]
        self._row = np.dtype([("time", float), ("step", int), *shown])
        #: How many samples of the file count, and how many wait.
        self._saved = self._waiting = 0
        self._stream: Any = None

    def resume(self, step: int, memory: Any) -> None:
        """Drop what was written after this step."""
        if memory is not None:
            with _reading(self.path) as file:
                steps = file["step"][()]
            self._saved = int(np.searchsorted(steps, step, "right"))
            if self._saved != memory:
                raise InputError(
                    f"{self.path} has {self._saved} samples up to the checkpoint, but had "
                    f"{memory}. Restore it, or start a new run from the checkpoint with --from"
                )
            self._write()

    def memory(self) -> Any:
        """What a checkpoint keeps."""
        return self._saved + self._waiting

    def add(self, step: int, time: float, sample: dict[str, Array]) -> None:
        with files.writing(self._spool):
            if not self._stream:
                self.path.parent.mkdir(exist_ok=True)
                self._stream = self._spool.open("w+b")
            self._stream.write(np.array((time, step, *sample.values()), self._row).tobytes())
        self._waiting += 1

    def save(self) -> None:
        if self._waiting or not self.path.exists():
            self._write()

    def _write(self) -> None:
        saved, batch = self._saved, max(1, 8 * _BATCH // self._row.itemsize)
        with self._new_file(saved + self._waiting) as file, ExitStack() as stack:
            old = stack.enter_context(opened(self.path)) if saved else {}
            for start in range(0, saved, batch):
                part = slice(start, min(start + batch, saved))
                for name in self._row.names:
                    file[name][part] = old[name][part]
            for start in range(0, self._waiting, batch):
                self._stream.seek(start * self._row.itemsize)
                rows = np.frombuffer(self._stream.read(batch * self._row.itemsize), self._row)
                for name in self._row.names:
                    file[name][saved + start : saved + start + len(rows)] = rows[name]
        self._saved, self._waiting = saved + self._waiting, 0
        self.close()

    def close(self) -> None:
        with suppress(OSError):
            if stream := self._stream:
                self._stream = None
                self._spool.unlink()
                stream.close()


class RecordAverage(_Writer):
    """The mean over time, by the trapezoidal rule. Checkpoints keep its sums."""

    def __init__(
        self, path: Path, names: list[str], coordinates: dict[str, Array], place: str
    ) -> None:
        super().__init__(path, names, coordinates, place)
        #: The integral so far, and the last sample.
        self._sums = np.zeros((2, len(names), *self._shape))
        self._window: list[float] = []

    def resume(self, step: int, memory: Any) -> None:
        if memory:
            self._window = memory["window"]
            self._sums[...] = np.frombuffer(base64.b64decode(memory["sums"]), "<f8").reshape(
                self._sums.shape
            )
        self.save()

    def memory(self) -> Any:
        return {"window": self._window, "sums": base64.b64encode(self._sums.astype("<f8")).decode()}

    def add(self, step: int, time: float, sample: dict[str, Array]) -> None:
        values, (first, last) = np.array(list(sample.values())), self._window or (time, time)
        self._sums[0] += (time - last) / 2 * (self._sums[1] + values)
        self._sums[1], self._window = values, [first, time]

    def save(self) -> None:
        if not self._window:
            with files.writing(self.path):
                return self.path.unlink(missing_ok=True)
        first, last = self._window
        with self._new_file(None) as file:
            file.attrs["window"] = self._window
            means = self._sums[0] / (last - first) if last > first else self._sums[1]
            for name, mean in zip(self._names, means, strict=True):
                file[name][...] = mean

    def close(self) -> None:
        """It holds no file open."""
