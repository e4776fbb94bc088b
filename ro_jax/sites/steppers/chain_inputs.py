"""What a matrix product state can take as its equation, its observables and its operators."""

from typing import cast

from ..._numerics.transforms.tracing import map_nodes, nodes_of
from ...equation.master import MasterEquation
from ...equation.observables import Observables
from ...equation.sums import OperatorSum
from ...operators.base import Operator
from ...operators.tensor import Dims, Support
from ..by_site import local_supports, localised
from ..operators.extended import Entropy
from ..operators.site_sum import SiteSum


def _check_pairs(named: list[tuple[str, Support]], block: int, *, neighbours: bool = False) -> None:
    for name, support in named:
        if len(support) > 2 or (neighbours and max(support, default=0) - min(support, default=0) > 1):
            raise ValueError(
                f"with `bond`, such an operator acts on one site or on two{' neighbours' * neighbours}, but {name} "
                f"acts on the {'sites' if block == 1 else 'blocks'} {list(support)}. Merge sites, or use `bond=None`."
            )


def check_terms(eq: MasterEquation, block: int) -> None:
    """Refuse a term of H, or a channel, on more than two blocks of sites."""
    _, terms, channels = local_supports(eq, block)
    _check_pairs([("a term of `H`", support) for support in terms], block)
    _check_pairs([(f"`channels[{i}]`", support) for i, support in enumerate(channels)], block)


def operator_on_chain(operator: Operator, name: str, dims: Dims, block: int) -> SiteSum:
    """The operator as a sum of terms on one site or on two neighbours."""
    local = cast(SiteSum, localised(OperatorSum((operator,), (None,)), dims, name)(0.0))
    _check_pairs([(f"a term of `{name}`", term.support) for term in local.joined(block).terms], block, neighbours=True)
    return local


def observables_on_chain(observables: Observables, dims: Dims, block: int) -> Observables:
    """The observables with site operators throughout."""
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
