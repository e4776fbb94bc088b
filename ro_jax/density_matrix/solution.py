"""What `solve_master` returns."""

from typing import Any

import equinox as eqx

from .._numerics.types import AnyArray
from ..equation.observables import Layout
from ..results.labelled import HasLabels, Labelled


class Solution(eqx.Module, HasLabels):
    """The result of `solve_master`.

    Attributes:
        ts: the save times.
        rho: the density matrices, of shape (times, d, d), or None if they were not kept.

    Examples:
        >>> model = ro.models.eternal()
        >>> exact = ro.solve_master(model.eq, model.state, model.ts, model.observables)
        >>> exact.rho.shape, exact.expect["x"].shape
        ((31, 2, 2), (31,))
    """

    ts: AnyArray
    rho: AnyArray | None
    _expect: AnyArray
    _layout: Layout
    _truncation_error: AnyArray | None = None
    _step_error: AnyArray | None = None

    @property
    def expect(self) -> Any:
        """Means, of shape (observables, times), or a dict if the observables came in one."""
        return self._layout.arrange(self._expect, -2)

    @property
    def truncation_error(self) -> Any:
        """With `bond`: how far it may have moved each mean, by adding up what each truncation changed."""
        return self._layout.arrange(0 * self._expect if self._truncation_error is None else self._truncation_error, -2)

    @property
    def step_error(self) -> Any:
        """With `bond`: an estimate of the step's error in each mean, by their change at half the step."""
        return self._layout.arrange(0 * self._expect if self._step_error is None else self._step_error, -2)

    def _labelled(self) -> Labelled:
        means = {"expect": self._expect, "truncation_error": self._truncation_error, "step_error": self._step_error}
        groups = {("observable", "time"): means, ("time", "row", "column"): {"rho": self.rho}}
        return Labelled.of({"observable": self._layout.keys, "time": self.ts}, groups)

    def __repr__(self) -> str:
        kept = None if self.rho is None else self.rho.shape
        return f"Solution(observables={len(self._layout.hermitian)}, times={self.ts.shape[-1]}, rho={kept})"
