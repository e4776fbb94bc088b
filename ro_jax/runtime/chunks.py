"""Trajectories in chunks: how many a device takes at once, and the loop that adds up their results."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, UInt32

from .._numerics.machine.compiling import Compiled
from .._numerics.machine.memory import device_memory
from .._numerics.machine.platform import devices, on_accelerator
from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.tracing import frozen, power_of_two, rematerialised, select
from .._numerics.types import AnyArray, Index, KeyWords
from ..kernel.backend import Tuning
from ..kernel.starts import Streams
from .devices import on_each_device, to_host

_CACHE_BYTES = 2**18
"""Half of a usual second-level cache, for the largest array of a step."""
_CHUNK_BYTES = 2**28
"""For the workspace of a chunk on a CPU, so that a run stays within about a gigabyte."""
_FULL_CARD = 2**24
"""Numbers in the largest array of a step. An H100 then spends its time on the work, and not on starting kernels."""


class Chunking(NamedTuple):
    """`lanes` trajectories at once on each device. `block` is set for a loop that can be differentiated.

    With `records`, a chunk gives a pair: its sums, and arrays with a row for each trajectory.
    """

    lanes: int
    devices: int = 1
    block: int | None = None
    records: bool = False

    @property
    def unit(self) -> int:
        return self.lanes * self.devices

    def in_pairs(self, paired: bool) -> "Chunking":
        """So that no chunk ends within a pair."""
        return self._replace(lanes=self.lanes + self.lanes % 2 * paired)


class Numbered(NamedTuple):
    """The trajectories from `first` up to `stop` of one key."""

    key: KeyWords
    first: UInt32[AnyArray, ""]
    stop: UInt32[AnyArray, ""]

    @staticmethod
    def of(key: KeyWords, first: int, stop: int) -> "Numbered":
        return Numbered(key, np.asarray(first, np.uint32), np.asarray(stop, np.uint32))


class Summable(Protocol):
    """The result of some trajectories, as a pytree of arrays."""

    def merge(self, other: Self, /) -> Self: ...


Sums = TypeVar("Sums", bound=Summable)


def _rounded_down(count: float) -> int:
    return max(2 ** int(count).bit_length() // 2, 1)


def default_lanes(tuning: Tuning) -> int:
    """On a CPU, what fits its nearer cache. On an accelerator, what fits a share of its memory."""
    item = real_dtype().itemsize
    if on_accelerator():
        # A step has dozens of arrays of the largest size alive at once, and XLA may copy a workspace.
        return min(_rounded_down(device_memory() / (item * (64 * tuning.numbers + 4 * tuning.workspace))), 2**20)
    if tuning.one_at_a_time:
        return 1
    # Narrow chunks make poor matrix products, so the first 64 lanes may take four times as much of the cache.
    state = item * tuning.numbers
    fitting = max(_CACHE_BYTES // state, min(4 * _CACHE_BYTES // state, 64))
    return min(int(np.clip(_rounded_down(fitting), 8, 4096)), lanes_in_memory(tuning))


def lanes_in_memory(tuning: Tuning) -> int:
    return _rounded_down(_CHUNK_BYTES / (real_dtype().itemsize * max(tuning.numbers, tuning.workspace)))


def choose_chunking(
    tuning: Tuning, ntraj: int, chunk: int | None = None, *, traced: bool = False, stride: float | None = None
) -> Chunking:
    """A traced run stays on one device. Its `block` is still to be set from its grid.

    On an accelerator, a derivative needs room for the states that it stores. A run that may stop early takes no more
    than its `stride` at once, nor more than keeps the card busy.
    """
    lanes = default_lanes(tuning)
    if on_accelerator():
        if stride:
            lanes = _rounded_down(min(lanes, stride, _FULL_CARD / tuning.numbers))
        elif traced:
            lanes = _rounded_down(lanes / 4)
    lanes = chunk or lanes
    if traced:
        return Chunking(-(-ntraj // -(-ntraj // lanes)), 1, 0)
    count = len(devices())
    return Chunking(min(lanes, max(power_of_two(-(-ntraj // count)), tuning.least_lanes)), count)


def over_chunks(function: Callable[..., Sums], numbered: Numbered, chunking: Chunking, *args: object) -> Sums:
    """The merged results of `function(streams, valid, chunking, *args)` over all the chunks.

    `valid` says which lanes hold one of the trajectories. Devices are merged in double precision on the
    host, unless the result is traced.
    """
    return sums_and_records(function, numbered, chunking, *args)[0]


def sums_and_records(function: Callable[..., Any], numbered: Numbered, chunking: Chunking, *args: object) -> Any:
    """Records are in order if there is one device or one chunk on each."""
    ntraj = int(numbered.stop - numbered.first)
    count = -(-ntraj // chunking.unit)
    is_fixed = chunking.block is not None or chunking.records
    parts, records = compiled_chunks(
        function, numbered, chunking, count if is_fixed else np.asarray(count, np.int32), *args
    )
    if chunking.block is None:
        parts, records = to_host(frozen(parts)), to_host(records, widen=False)
    with np.errstate(all="ignore"):
        each = [jax.tree.map(lambda leaf, i=i: leaf[i], parts) for i in range(chunking.devices)]
        sums = functools.reduce(lambda a, b: a.merge(b), each)
    return sums, jax.tree.map(lambda rows: rows.reshape(count * chunking.unit, *rows.shape[3:])[:ntraj], records)


@Compiled
def compiled_chunks(
    function: Callable[..., Any], numbered: Numbered, chunking: Chunking, count: Index, *args: object
) -> Any:
    """The sums and the records of `count` chunks on each device, with the devices along a new first axis.

    `count` is an array, so that its value is not compiled in, unless the loop is to be differentiated.
    """

    def on_device(device: Index, numbered: Numbered, count: Index, *args: object) -> tuple[Summable, PyTree]:
        @jax.jit
        def chunk(j: Array) -> tuple[Summable, PyTree]:
            offset = (j.astype(jnp.uint32) * chunking.devices + jnp.uint32(device)) * chunking.lanes
            lanes = offset + jnp.arange(chunking.lanes, dtype=jnp.uint32)
            valid = lanes < numbered.stop - numbered.first
            result = function(Streams(numbered.key, numbered.first + lanes), valid, chunking, *args)
            return result if chunking.records else (result, None)

        def add(sums: Summable, j: Array) -> tuple[Summable, PyTree]:
            new, records = (chunk if chunking.block is None else rematerialised(chunk, prevent_cse=False))(jnp.int32(j))
            # The zeros that the loop starts from give only the shapes: merged in, they would count as a minimum.
            return select(j == 0, new, sums.merge(new)), records

        if isinstance(count, int) and count == 1:
            sums, records = chunk(jnp.int32(0))
            return sums, jax.tree.map(lambda rows: rows[None], records)
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), chunk.eval_shape(jnp.int32(0))[0])
        if isinstance(count, int):
            return jax.lax.scan(add, zeros, jnp.arange(count))
        return jax.lax.fori_loop(0, count, lambda j, sums: add(sums, j)[0], zeros), None

    return on_each_device(on_device, chunking.devices, numbered, count, *args)
