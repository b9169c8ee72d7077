"""Spreads the small systems that join the groups over all ranks, as PaScaL_TDMA does.

Each line of the split axis has one system, with a few entries from each group. One all-to-all gives
each rank the whole systems of some lines, and another brings each group its two end values. So a
rank sends the same few planes however many ranks there are.
"""

import numpy as np

from parspec.arrays import Array
from parspec.grid.exchange import Side
from parspec.grid.layout import ENTRIES, LOADS, Layout, share, shares, shifted, size_of
from parspec.parallel.runtime import Comm


def _overlap(own: slice, other: slice) -> slice:
    """Counted from the start of the first."""
    return shifted(slice(max(own.start, other.start), min(own.stop, other.stop)), -own.start)


class Interfaces:
    def __init__(self, comm: Comm, layout: Layout, lines: int) -> None:
        count, owned = len(layout.groups), shares(lines, comm.size)
        held = [share(lines, len(g.ranks), k) for g in layout.groups for k in range(len(g.ranks))]
        #: Both ways: this rank's lines with each owner, and its systems with each holder.
        self._sides: list[tuple[Side, Side]] = []
        for rows, step in ((ENTRIES, ENTRIES), (LOADS, LOADS), (2, 1)) if count > 1 else ():
            mine, width = held[comm.rank], size_of(owned[comm.rank])
            to_owners = {r: (slice(0, rows), _overlap(mine, own)) for r, own in enumerate(owned)}
            to_holders = {
                r: (slice(g * step, g * step + rows), _overlap(owned[comm.rank], held[r]))
                for r, g in enumerate(layout.group_of)
            }
            self._sides.append(
                (
                    Side(comm, (rows, size_of(mine)), to_owners),
                    Side(comm, ((count - 1) * step + rows, width), to_holders),
                )
            )

    def __bool__(self) -> bool:
        return bool(self._sides)

    def gather(self, entries: Array) -> Array:
        """From this group's [entry, line] to [group, entry, line] for the lines owned here.

        The entries are all, or only the loads.
        """
        lines, systems = self._sides[len(entries) == LOADS]
        gathered = np.empty((systems.shape[0] // len(entries), len(entries), systems.shape[1]))
        lines.send(entries, systems, gathered)
        return gathered

    def scatter(self, values: Array) -> Array:
        """From [edge between groups, owned line] to this group's [end, line]."""
        lines, systems = self._sides[-1]
        systems.send(values, lines, ends := np.empty(lines.shape))
        return ends

    def close(self) -> None:
        for pair in self._sides:
            for side in pair:
                side.close()
