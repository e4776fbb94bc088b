"""The subsystems that QuTiP's and dynamiqs' objects declare, which must agree across a problem."""

import dataclasses
import itertools
import math

from ...operators.on_sites import OnSites
from . import foreign
from .site_inputs import SiteOperatorInput, SiteStateInput


@dataclasses.dataclass(frozen=True)
class Structure:
    """The finest `dims` read so far, with the argument that had them and the library that they came from."""

    dims: tuple[int, ...] = ()
    source: str = dataclasses.field(default="", compare=False)
    library: str | None = None

    def including(self, value: object, name: str) -> "Structure":
        """Return the finer of this structure and the one that `value` declares, or raise an error if they disagree.

        [4, 3] agrees with [2, 2, 3], which only divides it further, but [2, 3] does not agree with [3, 2].
        """
        on_sites = isinstance(value, SiteOperatorInput | SiteStateInput | OnSites)
        dims = value.dims if on_sites else foreign.structure_of(value)
        if dims is None:
            return self
        if dims == self.dims:
            return self
        ours = _cuts(self.dims)
        theirs = _cuts(dims)
        if math.prod(dims) == math.prod(self.dims) and not (ours <= theirs or theirs <= ours):
            raise ValueError(
                f"`{name}` has dims {list(dims)}, but `{self.source}` has dims {list(self.dims)}. "
                "Their subsystems must be in the same order."
            )
        return self if self.dims and theirs <= ours else Structure(dims, name, foreign.library_of(value))


def _cuts(dims: tuple[int, ...]) -> set[int]:
    return {1, *itertools.accumulate(dims, lambda a, b: a * b)}
