"""What `correlation` and `spectrum` return."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import numpy as np

from .._numerics.types import AnyArray, Json, Scalar
from ..results.labelled import HasLabels, Labelled


class Correlation(eqx.Module, HasLabels):
    """The result of `correlation`.

    Attributes:
        taus: the delays.
        expect: the correlation at each, as complex numbers.
        stderr: the standard errors of its real and imaginary parts, as a complex number too. In the steady state they
            include what the start may have left, and the bias of a memory window.
        t: the earlier time. In the steady state, it is the burn-in, or infinity for the density matrix.
        dt: the longest step, or 0 for the density matrix.
        step_error: a rough estimate of the bias that the step leaves, for operators of size 1.
        truncation_error: with `bond`, a rough bound on the bias at each delay, from every truncation: in the steps, and
            as B and C act.
        ntraj: the number of trajectories up to `t`.

    Examples:
        >>> model = ro.models.driven_decay()
        >>> ro.correlation(model.eq, model.state, [0, 1], [[0, 1], [0, 0]], [[0, 0], [1, 0]]).expect.shape
        (2,)
    """

    taus: AnyArray
    expect: AnyArray
    stderr: AnyArray
    t: Scalar
    dt: Scalar
    step_error: Scalar
    truncation_error: AnyArray
    ntraj: float = eqx.field(static=True)

    def _labelled(self) -> Labelled:
        return _along("tau", self)


class Spectrum(eqx.Module, HasLabels):
    """The result of `spectrum`.

    Attributes:
        omegas: the angular frequencies.
        expect: the spectrum at each. It is real if A = B†.
        stderr: its standard errors.
        burn_in: the time that the trajectories ran before the first operator acted.
        delay: the longest delay in the integral. Both are infinite for the density matrix.
        dt: the longest step, or 0 for the density matrix.
        step_error: as for a `Correlation`.
        truncation_error: likewise, at each frequency.
        ntraj: the number of trajectories.
    """

    omegas: AnyArray
    expect: AnyArray
    stderr: AnyArray
    burn_in: float
    delay: float
    dt: Scalar
    step_error: Scalar
    truncation_error: AnyArray
    ntraj: float = eqx.field(static=True)

    def _labelled(self) -> Labelled:
        return _along("omega", self)


def _along(dim: str, result: Correlation | Spectrum) -> Labelled:
    fields = pack_fields(result)[1]
    points = fields.pop(f"{dim}s")
    curves = {name: fields.pop(name) for name in ("expect", "stderr", "truncation_error")}
    return Labelled.of({dim: points}, {(dim,): curves, (): fields})


TwoTime = TypeVar("TwoTime", Correlation, Spectrum)


def pack_fields(result: Correlation | Spectrum) -> tuple[Json, dict[str, AnyArray]]:
    return {}, {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}


def unpack_fields(kind: type[TwoTime], header: Json, arrays: dict[str, np.ndarray]) -> TwoTime:
    fields: dict[str, Any] = {field.name: arrays[field.name][()] for field in dataclasses.fields(kind)}
    fields["ntraj"] = fields["ntraj"].item()
    return kind(**fields)
