"""Whether a problem is stepped on the whole space or site by site, and whether it can be."""

import jax

from .._checks import MAX_DIMENSION, check_bytes
from .._numerics.precision import real_dtype
from .._numerics.tracing import map_nodes, nodes_of
from ..equation.by_site import held_by_site, local_supports, localised, on_whole_space
from ..equation.master import MasterEquation, site_dims
from ..equation.observables import Observables
from ..equation.reading.structure import Structure
from ..equation.sums import OperatorSum
from ..kernel.sites.chain import chain_numbers, useful_bond
from ..operators.site_sum import SiteSum
from ..operators.tensor import Dims
from ..phi.base import Phi, PhiLike
from ..phi.custom import name_of, wrapped
from ..phi.local import Local
from ..phi.orthogonal import Orthogonal


def represented(
    eq: MasterEquation, phi: PhiLike | None, structure: Structure, bond: int | None, whole: str | None
) -> tuple[MasterEquation, Phi]:
    """The equation in the form that the step needs, and Φ with its default filled in."""
    on_sites = site_dims(eq) is not None
    if phi is None:
        local = bond is not None or (on_sites and whole is None and (eq.dim > MAX_DIMENSION or _is_local(eq)))
        phi = Local() if local else Orthogonal()
    phi = wrapped(phi)
    if phi.jumps_by() == "site" and whole is not None:
        raise ValueError(f"{whole} cannot take `{name_of(phi)}`, whose jumps go by site. Use `ro.phi.Orthogonal()`.")
    if phi.jumps_by() == "spectrum" and bond is not None:
        raise ValueError(
            f"`bond` cannot take `{name_of(phi)}`, whose jumps may entangle all the sites. "
            "Use `Local`, `LocalNeural` or `Counting`."
        )
    counted_by_site = phi.jumps_by() == "channel" and on_sites and whole is None and _is_local(eq)
    if bond is None and on_sites:
        remedy = "Use `bond=` in `ro.unravel`, and learn on a few sites."
        check_bytes(256 * eq.dim, f"a state vector of {len(site_dims(eq) or ())} sites, with its workspace,", remedy)
    if bond is None and phi.jumps_by() != "site" and not counted_by_site:
        return on_whole_space(eq), phi
    user = f"`{name_of(phi)}`" if bond is None else "`bond`"
    eq = held_by_site(eq, user, dims=structure.dims, block=phi.block())
    if bond is not None:
        _check_chain(eq, phi.block(), bond)
    return eq, phi


def _is_local(eq: MasterEquation) -> bool:
    try:
        held_by_site(eq, "")
    except ValueError:
        return False
    return True


def _check_chain(eq: MasterEquation, block: int, bond: int) -> None:
    dims, terms, channels = local_supports(eq, block)
    named = [("a term of `H`", support) for support in terms] + [
        (f"`channels[{i}]`", s) for i, s in enumerate(channels)
    ]
    for name, support in named:
        if support[-1] - support[0] > 1:
            raise ValueError(
                f"with `bond`, operators act on one site or on two neighbours, but {name} acts on the "
                f"{'sites' if block == 1 else 'blocks'} {list(support)}. Reorder or merge sites, or use `bond=None`."
            )
    needed = chain_numbers(dims, useful_bond(dims, bond)) * real_dtype().itemsize * jax.local_device_count()
    check_bytes(needed, f"bond = {bond} on {len(dims)} sites, with one trajectory a device,", "Use a smaller `bond`.")


def on_chain(observables: Observables, dims: Dims, block: int) -> Observables:
    """With site operators throughout."""
    local = map_nodes(lambda total: localised(total, dims, "observables"), observables, OperatorSum)
    for part in nodes_of(local, SiteSum):
        for support, _ in part.terms:
            if len({site // block for site in support}) > 2:
                raise ValueError(
                    f"with `bond`, observables are sums of terms on one or two sites, but one acts on {list(support)}"
                )
    return local
