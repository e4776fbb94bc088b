"""The sweep of a matrix product state, which serves kets and density matrices alike.

Between steps, every tensor but the first is a right isometry. A *move* joins two neighbouring tensors, acts on them,
and cuts them apart again, keeping the largest Schmidt values. A step makes its moves forward and then backward, which
makes it second order. A site that is coupled to distant ones is swapped along to the farthest, and meets each on its
way back. A spare site at the right end lets the last real site be treated like the others.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from ..._numerics.machine.platform import einsum, matmul
from ..._numerics.types import AnyArray, Tree
from ...execution.base import Execution
from ...operators.tensor import Support
from .truncation import cut


class Moves(NamedTuple):
    """A row for each. The move is on the tensors at `bond` and after it, and brings the two sites of `pair` together.

    It `closes` if the first of those has then met all its partners, so that its own terms are due.
    """

    bond: np.ndarray
    swaps: np.ndarray
    closes: np.ndarray
    pair: list[Support]

    @staticmethod
    def of(count: int, supports: Iterable[Support]) -> "Moves":
        farthest = list(range(1, count + 1))
        for first, last in supports:
            farthest[first] = max(farthest[first], last)
        rows = []
        for site, last in enumerate(farthest):
            rows += [(bond, True, False, ()) for bond in range(site, last - 1)]
            rows += [(bond, bond < last - 1, bond == site, (site, bond + 1)) for bond in reversed(range(site, last))]
        bonds, swaps, closes, pairs = zip(*rows, strict=True)
        return Moves(np.array(bonds, np.int32), np.array(swaps), np.array(closes), list(pairs))

    def rows_in(self, supports: Sequence[Support]) -> np.ndarray:
        """For each move, the position of its pair among the supports; or their number, if it is not one of them."""
        row_of = {support: row for row, support in enumerate(supports)}
        return np.array([row_of.get(pair, len(supports)) for pair in self.pair], np.int32)


def with_identity(gates: Inexact[AnyArray, "pairs q q"]) -> Array:
    """As a last row, for the moves that have no gate."""
    return jnp.concatenate([gates, jnp.eye(gates.shape[-1], dtype=gates.dtype)[None]])


def applied(matrix: Inexact[Array, "#n p p"], block: Inexact[Array, "n a p b"]) -> Array:
    if block.shape[2] > 4:
        return einsum("...pq,...aqb->...apb", matrix, block)
    return functools.reduce(
        jnp.add, (matrix[:, None, :, q, None] * block[:, :, None, q] for q in range(block.shape[2]))
    )


def swept(
    tensors: Inexact[Array, "sites+1 n bond p bond"],
    moves: Moves,
    act: Callable[[Array, Tree, PyTree], tuple[Array, Tree, PyTree]],
    carry: Tree,
    inputs: PyTree,
    execution: Execution,
    *,
    backward: bool,
    watch: Callable[[Tree, Array, Array, Array], Tree] = lambda carry, *_: carry,
) -> tuple[Array, Tree, Float[Array, "moves n"], PyTree]:
    """The tensors, the carry, the weight that each move has lost, and what `act` has given at each.

    `act(block, carry, input)` gets a block of shape (n, bond, p², bond), and a row of the `inputs`.
    `watch(carry, position, block, halves)` gets the block that was then cut, and the two tensors that it became.
    """
    _, n, bond, p, _ = tensors.shape
    # The centre goes to the tensor that the next move shares.
    rightward = np.diff(moves.bond, prepend=-1) < 0 if backward else np.diff(moves.bond, append=len(tensors)) > 0
    is_plain = not moves.swaps.any()

    def either(flag: Array, plain: bool, yes: Array, no: Array) -> Array:
        return (yes if plain else no) if is_plain else jnp.where(flag, yes, no)

    def move(state: tuple[Array, Tree], at: PyTree) -> tuple[tuple[Array, Tree], PyTree]:
        (tensors, carry), (position, swaps, is_rightward, own) = state, at

        def swapped(block: Array) -> Array:
            return either(swaps, False, block.reshape(n, bond, p, p, bond).swapaxes(2, 3).reshape(block.shape), block)

        left, right = jax.lax.dynamic_slice_in_dim(tensors, position, 2)
        block = matmul(left.reshape(n, -1, bond), right.reshape(n, bond, -1)).reshape(n, bond, p * p, bond)
        block, carry, output = act(block if backward else swapped(block), carry, own)
        matrix = (swapped(block) if backward else block).reshape(n, bond * p, -1)
        choose = functools.partial(either, is_rightward, not backward)
        isometry, rest, lost = cut(choose(matrix, matrix.mT), bond, execution)
        halves = jnp.stack(
            [choose(isometry, rest.mT).reshape(left.shape), choose(rest, isometry.mT).reshape(left.shape)]
        )
        carry = watch(carry, position, matrix.reshape(block.shape), halves)
        return (jax.lax.dynamic_update_slice_in_dim(tensors, halves, position, 0), carry), (lost, output)

    (tensors, carry), (lost, outputs) = jax.lax.scan(
        move, (tensors, carry), (moves.bond, moves.swaps, rightward, inputs), reverse=backward
    )
    return tensors, carry, lost, outputs
