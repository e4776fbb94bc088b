"""A sum of terms on sites and on neighbours, applied to a matrix product state.

The sum is a matrix product operator. Its bond says that no term has acted yet, that one is half done, or that one has
acted. The product is cut back to the state's own bond from the right, by its reduced states.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._numerics.arrays.guarded import divide
from ..._numerics.machine.platform import einsum, matmul
from ..._numerics.machine.precision import complex_dtype, epsilon
from ...execution.base import Execution
from ..operators.site_sum import SiteSum, Term
from .chain_states import environments
from .truncation import leading


def _terms(stack: SiteSum, amounts: Array, width: int) -> Complex[Array, "sites+1 n q q"]:
    """Those on `width` sites, by the last of them."""
    size = stack.dims[0] ** width
    supports = [tuple(range(last + 1 - width, last + 1)) for last in range(len(stack.dims) + 1)]
    places = [Term(support, owner) for owner in range(stack.count) for support in supports]
    table = stack.table(places, lambda term: term.support if len(term.support) == width else None, size)
    return einsum("kn,kspq->snpq", amounts, table.reshape(stack.count, -1, size, size))


def _product_form(stack: SiteSum, amounts: Array) -> Complex[Array, "sites+1 n left right p p"]:
    fields = _terms(stack, amounts, 1)
    sites, n, p, _ = fields.shape
    halves = p * p * any(len(term.support) > 1 for term in stack.terms)
    W = jnp.zeros((sites, n, halves + 2, halves + 2, p, p), complex_dtype())
    W = W.at[:, :, 0, 0].set(np.eye(p)).at[:, :, -1, -1].set(np.eye(p)).at[:, :, 0, -1].set(fields)
    if halves:
        # A term on two sites is Σ |a⟩⟨b| ⊗ M_ab.
        M = _terms(stack, amounts, 2).reshape(sites, n, p, p, p, p).swapaxes(3, 4).reshape(sites, n, halves, p, p)
        W = W.at[:, :, 0, 1:-1].set(np.eye(halves).reshape(halves, p, p)).at[:, :, 1:-1, -1].set(M)
    return W.at[0, :, 1:].set(0)


def applied_to_chain(
    stack: SiteSum,
    amounts: Complex[Array, "k n"],
    tensors: Complex[Array, "sites+1 n bond p bond"],
    execution: Execution,
) -> tuple[Array, Float[Array, " n"], Float[Array, "sites n"]]:
    """The tensors of Σ_k amounts_k A_k ψ with norm 1, its former squared norm, and the weight lost at each bond."""
    sites, n, bond, p, _ = tensors.shape
    W = _product_form(stack, amounts)
    side = W.shape[2] * bond
    wide = einsum("snuvpq,snaqb->snuapvb", W, tensors).reshape(sites, n, side, p, side)

    def leftward(right: Array, at: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        tensor, left = at
        matrix = einsum("napb,nbc->napc", tensor, right).reshape(n, side, -1)
        rho = einsum("nab,nai,nbj->nij", left, matrix, matrix.conj())
        square = jnp.trace(rho, axis1=1, axis2=2).real
        isometry, _, lost = leading(rho * divide(1, square)[:, None, None], bond, execution)
        return matmul(matrix, isometry.conj()), (isometry.mT.reshape(n, bond, p, bond), square, lost)

    acted = jnp.broadcast_to(jnp.eye(side, bond, bond - side, complex_dtype()), (n, side, bond))
    tensors, squares, lost = jax.lax.scan(leftward, acted, (wide, environments(wide)), reverse=True)[1]
    # Nothing lies to the left of the first site, so its state is pure.
    centre = jnp.zeros_like(tensors[0]).at[:, 0].set(tensors[0, :, -1])
    # Where the terms cancel, what was cut off is rounding.
    counts = squares[-1] > 1e3 * epsilon()
    return tensors.at[0].set(centre), jnp.maximum(squares[-1], 0), jnp.where(counts, lost[1:], 0)
