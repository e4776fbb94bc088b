"""The small network inside a learned Φ. It takes a batch with the trajectories last."""

import itertools
from collections.abc import Sequence
from typing import ClassVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import as_count, as_key, as_times, check_concrete
from .._numerics.machine.platform import matmul
from .._numerics.types import AnyArray, Scalar
from ..equation.master import MasterEquation, check_equation
from ..equation.types import KeyLike, TimesLike
from ..kernel.transformation import Layered
from .base import Packed

HARMONICS = 3
"""The number of harmonics of the time, a sine and a cosine each, among the inputs. Stored networks depend on it."""


def as_family(eq: MasterEquation | Sequence[MasterEquation]) -> list[MasterEquation]:
    """Return one equation or several as a list, after checking that their dimensions and parameter shapes agree."""
    family = list(eq) if isinstance(eq, list | tuple) else [cast(MasterEquation, eq)]
    if not family:
        raise ValueError("`eq` is an empty list")
    for member in family:
        check_equation(member)
        if member.dim != family[0].dim or member.parameters.shape != family[0].parameters.shape:
            raise ValueError("the equations in `eq` must have the same dimension and number of `parameters`")
    return family


class Network(Layered):
    """A tanh perceptron of the state's features, scaled time and scaled equation parameters.

    The last layer starts at zero. All weights are real, so gradients need no conjugation. They are
    NumPy arrays outside training, which keep their digits and serve code in either precision.
    """

    weights: tuple[AnyArray, ...]
    biases: tuple[AnyArray, ...]
    span: tuple[float, ...] = eqx.field(static=True)
    centres: tuple[float, ...] = eqx.field(static=True)
    spreads: tuple[float, ...] = eqx.field(static=True)
    _unit: ClassVar[str] = "span"

    @staticmethod
    def create(
        family: Sequence[MasterEquation],
        ts: TimesLike,
        features: int,
        outputs: int,
        width: int,
        depth: int,
        key: KeyLike,
    ) -> "Network":
        ts = as_times(ts)
        words = as_key(key)
        conditions = [eq.parameters for eq in family if len(family) > 1]
        check_concrete((ts, words, conditions), "build a network outside `jit`, from concrete `eq`, `ts` and `key`")
        parameters = np.array([eq.parameters for eq in family]) if len(family) > 1 else np.zeros((1, 0))
        low = parameters.min(0)
        high = parameters.max(0)
        spreads = np.where(high > low, (high - low) / 2, np.where(high != 0, np.abs(high), 1))
        hidden = [as_count(width, "width", 1, 2**14)] * as_count(depth, "depth", 1, 64)
        sizes = [features + 1 + 2 * HARMONICS + len(low), *hidden]
        rng = np.random.default_rng(np.asarray(words))
        weights = [rng.normal(size=(b, a)) / np.sqrt(a) for a, b in zip(sizes, sizes[1:], strict=False)]
        weights.append(np.zeros((outputs, sizes[-1])))
        return Network(
            tuple(weights),
            tuple(np.zeros(len(w)) for w in weights),
            (float(ts[0]), float(ts[-1] - ts[0]) or 1.0),
            tuple(((high + low) / 2).tolist()),
            tuple(spreads.tolist()),
        )

    def __call__(self, features: Array, t: Scalar, parameters: AnyArray) -> Array:
        tau = (t - self.span[0]) / self.span[1]
        angles = np.pi * np.arange(1, HARMONICS + 1, dtype=features.dtype) * tau
        scaled = (parameters - np.array(self.centres)) / np.array(self.spreads) if self.centres else np.zeros(0)
        shared = jnp.concatenate([jnp.reshape(2 * tau - 1, 1), jnp.sin(angles), jnp.cos(angles), scaled])
        first, *weights = (jnp.asarray(w, features.dtype) for w in self.weights)
        biases = [jnp.asarray(b, features.dtype) for b in self.biases]
        # Time and parameters are the same for every trajectory, so they join the first bias.
        offset = matmul(first[:, len(features) :], shared.astype(features.dtype)) + biases[0]
        x = matmul(first[:, : len(features)], features) + offset[:, None]
        for weight, bias in zip(weights, biases[1:], strict=True):
            x = matmul(weight, jnp.tanh(x)) + bias[:, None]
        return x

    @property
    def width(self) -> int:
        return len(self.weights[0])

    @property
    def layers(self) -> str:
        return f"width={self.width}, depth={len(self.weights) - 1}"

    def packed(self) -> Packed:
        header = {"layers": len(self.weights), "span": self.span, "centres": self.centres, "spreads": self.spreads}
        arrays: dict[str, AnyArray] = {f"weights.{i}": weight for i, weight in enumerate(self.weights)}
        return Packed(header, arrays | {f"biases.{i}": bias for i, bias in enumerate(self.biases)})

    @staticmethod
    def unpacked(stored: Packed, features: int, outputs: int) -> "Network":
        header, arrays = stored
        weights = [arrays[f"weights.{i}"] for i in range(header["layers"])]
        biases = [arrays[f"biases.{i}"] for i in range(header["layers"])]
        sizes = [features + 1 + 2 * HARMONICS + len(header["centres"]), *map(len, biases[:-1]), outputs]
        expected = [shape for a, b in itertools.pairwise(sizes) for shape in ((b, a), (b,))]
        if [array.shape for pair in zip(weights, biases, strict=True) for array in pair] != expected:
            raise ValueError("the layers do not fit together")
        settings = (tuple(map(float, header[name])) for name in ("span", "centres", "spreads"))
        return Network(tuple(weights), tuple(biases), *settings)

    def check(self, eq: MasterEquation) -> None:
        if self.centres and eq.parameters.size != len(self.centres):
            raise ValueError(
                f"`phi` is conditioned on {len(self.centres)} `parameters`, but the equation has {eq.parameters.size}"
            )
