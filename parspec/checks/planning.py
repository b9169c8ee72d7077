"""What `check` says about ranks, threads and elements. Starts no MPI."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from parspec.arrays import AXES
from parspec.case.schema import Case
from parspec.checks.cost import Network, direct_step_cost, efficiency, step_seconds
from parspec.grid.layout import layout_of, size_of

#: Few hosts have more cores that share their memory evenly.
_MOST_THREADS = 32
#: A change is advised if it makes a step this many times as fast.
_WORTH_IT = 1.15
#: Below this efficiency, fewer cores are advised.
_WASTEFUL = 0.5
#: The nodes of the elements that are the fastest.
_BLOCK = 16


def plural(count: int, word: str) -> str:
    return f"{count} {word}{'s' * (count > 1)}"


def slab_lines(case: Case, ranks: int) -> Iterator[str]:
    layout = layout_of(case.domain, ranks)
    heights = sorted(Counter(map(size_of, layout.slabs)).items(), reverse=True)
    slabs = " and ".join(f"{count} x {height}" for height, count in heights)
    yield f"slabs: {slabs} planes along {AXES[case.domain.dimension - 1]}"
    kinds = Counter((len(group.ranks), size_of(group.elements)) for group in layout.groups)
    if ranks > 1:
        yield "groups: " + " and ".join(
            f"{count} of {plural(members, 'rank')} with {plural(elements, 'element')}"
            for (members, elements), count in kinds.items()
        )


def forecast_lines(case: Case, ranks: int, threads: int, network: Network) -> Iterator[str]:
    if ranks * threads == 1:
        return
    cost = direct_step_cost(case, ranks)
    yield (
        f"traffic: {cost.bytes:.3g} bytes in {cost.messages:.0f} messages, with "
        f"{cost.reductions:.1f} reductions, from the busiest rank in a direct IMEX step"
    )
    if not (case.time and case.time.is_imex and case.solver.operator == "matrix-free"):
        yield "this case iterates, and each iteration sends about as much as such a step"
    yield (
        f"efficiency: {efficiency(case, ranks, threads, network):.0%} by the model, with "
        f"{network.bandwidth / 1e9:g} GB/s for each core and {1e6 * network.latency:g} "
        "microseconds for a message"
    )
    yield from (f"advice: {line}" for line in _advice(case, ranks, threads, network))


def _best_split(case: Case, cores: int, network: Network) -> tuple[int, int]:
    """Ranks and threads. Threads must be worth it, since they do not share all of the work."""
    counts = [n for n in range(1, min(cores, _MOST_THREADS) + 1) if cores % n == 0]
    splits = [(cores // n, n) for n in counts if cores // n <= case.domain.nodes[-1]]
    seconds = {split: step_seconds(case, *split, network) for split in splits}
    best = min(seconds.values(), default=0.0)
    return next((split for split in splits if seconds[split] <= _WORTH_IT * best), (1, 1))


def _advice(case: Case, ranks: int, threads: int, network: Network) -> Iterator[str]:
    cores, now = ranks * threads, step_seconds(case, ranks, threads, network)
    split = _best_split(case, cores, network)
    if (gain := now / step_seconds(case, *split, network)) > _WORTH_IT:
        yield f"--ranks {split[0]} --threads {split[1]} would be {gain:.1f} times as fast"
    if other := _with_elements(case, ranks):
        gain, domain = now / step_seconds(other, ranks, threads, network), other.domain
        if gain > _WORTH_IT:
            yield (
                f"{plural(domain.elements[-1], 'element')} of degree {domain.degrees[-1]} along "
                f"{AXES[domain.dimension - 1]} would be {gain:.1f} times as fast, on about as "
                "many nodes"
            )
    fewer = cores
    while fewer > 1 and efficiency(case, *_best_split(case, fewer, network), network) < _WASTEFUL:
        fewer //= 2
    if fewer < cores:
        yield f"with these elements, more than about {plural(fewer, 'core')} are mostly wasted"


def _with_elements(case: Case, ranks: int) -> Case | None:
    """With equal elements along the last axis, whose number and the ranks divide one another."""
    domain = case.domain
    if domain.periodic[-1] or domain.holes:
        return None
    planes = domain.nodes[-1]
    fitting = [n for n in range(1, planes // 8 + 1) if n % ranks == 0 or ranks % n == 0]
    count = min(fitting, key=lambda n: abs(np.log(planes / n / _BLOCK)), default=1)
    inner = tuple(np.linspace(*domain.bounds[-1], count + 1)[1:-1].tolist())
    other = replace(
        domain,
        degrees=(*domain.degrees[:-1], -(-planes // count) - 1),
        inner_edges=(*(edges[1:-1] for edges in domain.edges[:-1]), inner),
    )
    return replace(case, domain=other)
