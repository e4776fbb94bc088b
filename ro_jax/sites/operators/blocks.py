"""Gathers terms on a few sites each into blocks of sites, so that a pass over a state serves several terms."""

from collections.abc import Iterable

from ...operators.tensor import Dims, Support, size_on

BLOCK_LEVELS = 16
"""Per qubit, a product with a larger matrix takes longer than the copy that it spares."""


def _grown(dims: Dims, block: set[int], supports: list[set[int]], levels: int) -> set[int]:
    """It takes in the neighbouring term that completes most terms for each new site, while one fits."""
    while True:
        near = [support for support in supports if support & block and not support <= block]
        fitting = [support for support in near if size_on(dims, tuple(block | support)) <= levels]
        if not fitting:
            return block

        def merit(new: set[int], block: set[int] = block, near: list[set[int]] = near) -> tuple[float, int]:
            return sum(other <= block | new for other in near) / len(new - block), -max(new)

        block = block | max(fitting, key=merit)


def covering(dims: Dims, supports: Iterable[Support], levels: int, *, disjoint: bool) -> list[Support]:
    """Blocks of up to so many levels that hold all the supports, or as many as `disjoint` blocks can."""
    waiting = [set(support) for support in sorted(supports)]
    blocks = []
    while waiting:
        block = _grown(dims, waiting[0], waiting, levels)
        blocks.append(tuple(sorted(block)))
        waiting = [support for support in waiting if (not support & block if disjoint else not support <= block)]
    return blocks


def packed(dims: Dims, blocks: Iterable[Support], levels: int) -> list[Support]:
    """Disjoint blocks in their order, joined while they have up to so many levels."""
    joined: list[Support] = []
    for block in blocks:
        if joined and size_on(dims, joined[-1] + block) <= levels:
            joined[-1] = tuple(sorted(joined[-1] + block))
        else:
            joined.append(block)
    return joined


def in_runs(dims: Dims, sites: Iterable[int], levels: int) -> list[Support]:
    """The sites in their order, in blocks of up to so many levels."""
    return packed(dims, ((site,) for site in sites), levels)


def block_of(support: Support, blocks: Iterable[Support]) -> Support | None:
    return next((block for block in blocks if set(support) <= set(block)), None)
