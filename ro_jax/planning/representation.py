"""The one place where a representation is chosen, and where the input is brought into the form that it needs."""

from typing import cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from .._checks import check_bytes
from .._numerics.machine.platform import on_accelerator
from .._numerics.machine.precision import real_dtype
from .._numerics.transforms.primitives import no_derivative
from .._numerics.transforms.tracing import is_traced, map_nodes, nodes_of
from ..equation.master import MasterEquation, has_windows, site_dims
from ..equation.observables import Observables
from ..equation.reading.structure import Structure
from ..equation.states import Start, as_start
from ..equation.sums import OperatorSum
from ..equation.types import StateLike
from ..kernel.backend import Backend, Method
from ..kernel.diffusion.kets import DiffusingKets
from ..kernel.propagator import MATRIX_DIMENSION
from ..kernel.qubit import QubitBackend
from ..kernel.state_vector import StateVectorBackend
from ..operators.base import Operator
from ..operators.tensor import Dims, Support, size_on
from ..phi.base import PhiLike
from ..phi.counting import Counting
from ..phi.custom import for_call, name_of
from ..phi.detectors import Watched
from ..phi.local import Local
from ..phi.orthogonal import Orthogonal
from ..phi.unraveling import Unraveling
from ..sites.by_site import held_by_site, local_supports, localised, on_whole_space
from ..sites.chains import as_chains
from ..sites.kernel.chain import ChainBackend, chain_numbers, useful_bond
from ..sites.kernel.diffusion import DiffusingRegister
from ..sites.kernel.register import WORKSPACE, RegisterBackend
from ..sites.operators.extended import Entropy
from ..sites.operators.site_sum import SiteSum
from .bras import with_bra

_LIGHT_REGISTER = 2**12
"""The largest that was measured to run as fast after a quick compilation."""
_WIDEST_BY_DEFAULT = 64
"""A channel on more levels is most often a collective one, which is sparse on the whole space."""
_LARGEST_WHOLE = 2**24
"""Beyond this, a register that cannot be stepped by site is told why, and is not written out as sparse matrices."""
_EDGE = 0.02
"""Within this of an efficiency of 1, too few jumps are left to show what more of them would do. Near 0 the derivative
of its square root drowns in noise.
"""
_AT_EDGE = (
    f"there is no derivative by an `efficiency` below {_EDGE} or above {1 - _EDGE}. Differentiate further inside, or "
    "hold it with `jax.lax.stop_gradient`."
)


def represented(
    eq: MasterEquation,
    phi: PhiLike | None,
    structure: Structure,
    bond: int | None = None,
    *,
    whole: bool = False,
    pairs: bool = False,
) -> tuple[MasterEquation, Unraveling, Method]:
    """The equation in the form that the step needs, `phi` taken apart and checked, and the method.

    `whole` is for a solver that needs operators on the whole space, and `pairs` for one that can take diffusing
    trajectories in pairs, and with a bra.
    """
    on_sites = site_dims(eq) is not None
    by_site = bond is not None or (on_sites and not whole and (eq.dim > _LARGEST_WHOLE or _is_local(eq)))
    default = Local() if by_site else Orthogonal()
    unraveling = Unraveling.of(default if phi is None else _guarded(for_call(phi)), by_site=by_site)
    kind = _backend_for(eq, unraveling, bond, whole=whole)
    if bond is None and on_sites:
        remedy = "Use `bond=` in `ro.unravel`, and learn on a few sites."
        what = f"a state vector of {len(site_dims(eq) or ())} sites, with its workspace,"
        check_bytes(
            WORKSPACE * real_dtype().itemsize * eq.dim * (1 + unraveling.diffuses), what, remedy, on_device=True
        )
    light = bond is None and eq.dim <= (_LIGHT_REGISTER if kind.by_site else MATRIX_DIMENSION)
    if kind.by_site:
        user = f"`{name_of(unraveling.phi)}`" if bond is None else "`bond`"
        eq = held_by_site(eq, user, dims=structure.dims, block=unraveling.block)
    else:
        eq = on_whole_space(eq)
    if bond is not None:
        _check_chain(eq, unraveling.block, bond)
    unraveling.check(eq)
    method = Method(kind, bond, branchless=on_accelerator(), light=light, paired=pairs and unraveling.diffuses)
    return eq, *with_bra(eq, unraveling, method)


def _guarded(phi: PhiLike) -> PhiLike:
    if not isinstance(phi, Watched | Counting) or (efficiency := phi.efficiency) is None or not is_traced(efficiency):
        return phi
    guard = no_derivative((), efficiency.sum(), _AT_EDGE, jnp.any(abs(efficiency - 0.5) > 0.5 - _EDGE))
    return eqx.tree_at(lambda phi: phi.efficiency, phi, efficiency + guard)


def _backend_for(eq: MasterEquation, unraveling: Unraveling, bond: int | None, *, whole: bool) -> type[Backend[PyTree]]:
    phi, jumps = unraveling.phi, unraveling.cut_by
    if whole and (unraveling.detectors is not None or unraveling.diffuses):
        raise ValueError(f'negative_rates="reverse" cannot take `{name_of(phi)}`, under which no two states are alike')
    if jumps == "site" and whole:
        raise ValueError(
            f'negative_rates="reverse" cannot take `{name_of(phi)}`, whose jumps go by site. Use `ro.phi.Orthogonal()`.'
        )
    if jumps == "spectrum" and bond is not None:
        raise ValueError(
            f"`bond` cannot take `{name_of(phi)}`, whose jumps may entangle all the sites. "
            "Use `Local`, `LocalNeural`, `Counting` or `Diffusive`."
        )
    if bond is not None:
        return ChainBackend
    if unraveling.diffuses:
        return DiffusingRegister if jumps == "site" else DiffusingKets
    if jumps == "site" or (jumps == "channel" and site_dims(eq) is not None and not whole and _is_local(eq)):
        return RegisterBackend
    return QubitBackend if eq.dim == 2 and jumps == "spectrum" and not unraveling.offers("cut") else StateVectorBackend


def start_for(state: StateLike, backend: Backend[PyTree]) -> Start:
    """As the backend takes it."""
    if (bond := backend.method.bond) is None:
        return as_start(state, backend.eq.dim)
    return as_chains(state, site_dims(backend.eq) or (), backend.unraveling.block, bond)


def observables_for(observables: Observables, backend: Backend[PyTree]) -> Observables:
    """As the backend measures them."""
    if backend.method.bond is not None:
        return _on_chain(observables, site_dims(backend.eq) or (), backend.unraveling.block)
    return observables if backend.by_site else on_whole_space(observables)


def for_backend(operator: Operator, name: str, backend: Backend[PyTree]) -> Operator:
    """As the backend applies it to a state."""
    total, block = OperatorSum((operator,), (None,)), backend.unraveling.block
    if backend.method.bond is None:
        return on_whole_space(total)(0.0)
    local = cast(SiteSum, localised(total, site_dims(backend.eq) or (), name)(0.0))
    _check_pairs([(f"a term of `{name}`", term.support) for term in local.joined(block).terms], block, neighbours=True)
    return local


def _is_local(eq: MasterEquation) -> bool:
    try:
        dims, _, channels = local_supports(held_by_site(eq, ""), 1)
    except ValueError:
        return False
    return has_windows(eq) or max(size_on(dims, support) for support in channels) <= _WIDEST_BY_DEFAULT


def _check_pairs(named: list[tuple[str, Support]], block: int, *, neighbours: bool = False) -> None:
    for name, support in named:
        if len(support) > 2 or (neighbours and max(support, default=0) - min(support, default=0) > 1):
            raise ValueError(
                f"with `bond`, such an operator acts on one site or on two{' neighbours' * neighbours}, but {name} "
                f"acts on the {'sites' if block == 1 else 'blocks'} {list(support)}. Merge sites, or use `bond=None`."
            )


def _check_chain(eq: MasterEquation, block: int, bond: int) -> None:
    dims, terms, channels = local_supports(eq, block)
    _check_pairs([("a term of `H`", support) for support in terms], block)
    _check_pairs([(f"`channels[{i}]`", support) for i, support in enumerate(channels)], block)
    needed = chain_numbers(dims, useful_bond(dims, bond)) * real_dtype().itemsize
    check_bytes(needed, f"a state at bond = {bond} on {len(dims)} sites", "Use a smaller `bond`.", on_device=True)


def _on_chain(observables: Observables, dims: Dims, block: int) -> Observables:
    """With site operators throughout."""
    local = map_nodes(lambda total: localised(total, dims, "observables"), observables, OperatorSum)
    for part in nodes_of(local, SiteSum):
        for support, _ in part.terms:
            if len({site // block for site in support}) > 2:
                raise ValueError(
                    f"with `bond`, observables are sums of terms on one or two sites, but one acts on {list(support)}. "
                    "For a product over more sites, use `sites.string`."
                )
    for entropy in nodes_of(local, Entropy):
        if entropy.cut % block:
            raise ValueError(f"`phi` joins blocks of {block} sites, so with `bond` no cut can be at {entropy.cut}")
    return local
