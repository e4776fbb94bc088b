"""What `condition` returns."""

from typing import Any

import equinox as eqx

from .._numerics.types import AnyArray
from ..equation.observables import Layout
from ..results.labelled import HasLabels, Labelled


class Conditioned(eqx.Module, HasLabels):
    """The result of `condition`.

    Attributes:
        ts: the save times.
        log_likelihood: of each record. For clicks it is that of a density in their times, and −∞ if one of them is
            impossible. For currents it is relative to white noise.

    Examples:
        >>> decay = ro.MasterEquation(None, [([[0, 0], [1, 0]], 1.0)])
        >>> seen = ro.condition(decay, [1, 0], [0, 1, 3], ro.phi.Counting(), [[2.0]], {"e": np.diag([1, 0])})
        >>> seen.expect["e"].round(6).tolist()
        [[1.0, 1.0, 0.0]]
    """

    ts: AnyArray
    log_likelihood: AnyArray
    _expect: AnyArray
    _layout: Layout

    @property
    def expect(self) -> Any:
        """Means given the record up to each time, of shape (records, observables, times), or a dict. They are NaN
        from an impossible click on.
        """
        return self._layout.arrange(self._expect, -2)

    def _labelled(self) -> Labelled:
        groups = {
            ("record", "observable", "time"): {"expect": self._expect},
            ("record",): {"log_likelihood": self.log_likelihood},
        }
        return Labelled.of({"observable": self._layout.keys, "time": self.ts}, groups)

    def __repr__(self) -> str:
        records, observables, times = self._expect.shape[-3:]
        return f"Conditioned(records={records}, observables={observables}, times={times})"
