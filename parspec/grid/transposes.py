"""The all-to-all that turns some ranks' slabs into pencils along the split axis."""

from collections.abc import Sequence

import numpy as np

from parspec.arrays import Array
from parspec.grid.exchange import Side
from parspec.grid.fusion import flush
from parspec.grid.layout import shares, shifted, size_of
from parspec.grid.pointwise import aligned
from parspec.parallel.runtime import Comm


class Transposer:
    """Moves a [planes, columns] matrix between slabs (some planes) and pencils (some columns)."""

    def __init__(self, comm: Comm, ranks: range, slabs: Sequence[slice], columns: int) -> None:
        """Among `ranks`, of which this is one. `slabs` has the planes of all ranks."""
        first, self.is_idle = slabs[ranks[0]].start, len(ranks) == 1
        all_columns = dict(zip(ranks, shares(columns, len(ranks)), strict=True))
        self.columns = all_columns[comm.rank]
        height, width = size_of(slabs[comm.rank]), size_of(self.columns)
        self.pencil_shape = 1, slabs[ranks[-1]].stop - first, width
        blocks = {rank: (slice(0, height), own) for rank, own in all_columns.items()}
        self._slab = Side(comm, (height, columns), blocks)
        blocks = {rank: (shifted(slabs[rank], -first), slice(0, width)) for rank in ranks}
        self._pencil = Side(comm, self.pencil_shape[1:], blocks)
        self._memory: dict[int, Array] = {}

    def to_pencil(self, slab: Array) -> Array:
        """The pencil of `slab`, which lasts until the next. On one rank it is the slab itself."""
        pencil = self.pencil_for(slab, 0)
        if not self.is_idle:
            flush()
            self._slab.send(np.ascontiguousarray(slab), self._pencil, pencil)
        return pencil

    def pencil_for(self, slab: Array, buffer: int = 1) -> Array:
        """Where to build a pencil that `to_slab` is to move into `slab`."""
        if self.is_idle:
            return slab.reshape(self.pencil_shape)
        if buffer not in self._memory:
            self._memory[buffer] = aligned(self.pencil_shape)
        return self._memory[buffer]

    def to_slab(self, pencil: Array, slab: Array) -> None:
        if not self.is_idle:
            self._pencil.send(pencil, self._slab, slab)

    def close(self) -> None:
        self._slab.close()
        self._pencil.close()
