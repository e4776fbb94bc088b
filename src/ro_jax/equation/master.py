"""The master equation."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Complex, Inexact

from .._checks import as_count
from .._tracing import complex_dtype, is_traced, known, nodes_of, real_dtype
from . import foreign, liouvillian
from .arrays import HERMITIAN_TOLERANCE, as_array, check_hermitian, plain_dense, stack_matrices
from .functions import Constant, TimeFunction
from .generator import Generator
from .operators import Dense, Sparse
from .reader import Reader, as_sum
from .sums import OperatorStack, OperatorSum, RateVector
from .tables import Piecewise, sorted_edges


class MasterEquation(eqx.Module):
    """dρ/dt = −i[H, ρ] + Σ γ_α (L_α ρ L_α† − ½{L_α†L_α, ρ}), with rates γ_α of either sign.

    An operator is a matrix (NumPy, JAX, SciPy sparse, nested lists, `Qobj`, `QArray`), a function
    of t, a list of terms `[A0, (A1, f), ...]`, a `QobjEvo` or a dynamiqs time-dependent operator.
    A rate is a real number or a function of t. Functions may be Equinox modules with parameters.

    Args:
        H: the Hamiltonian, or None.
        channels: pairs (L, γ), like QuTiP's `ops_and_rates`.
        edges: times at which a coefficient jumps. Steps land on them.
        args: QuTiP's `args`, for functions written as f(t, args) or f(t, w, ...).
        parameters: real numbers that describe this equation to a conditioned `phi.Neural`.

    >>> import numpy as np
    >>> eq = MasterEquation(None, [([[0, 0], [1, 0]], lambda t: 1 - t)])
    >>> eq.dim, eq.rates(3.0).tolist()
    (2, [-2.0])
    """

    dim: int = eqx.field(static=True)
    parameters: Any
    _hamiltonian: OperatorSum | None
    _jumps: OperatorSum | OperatorStack | None
    _rates: TimeFunction | RateVector | OperatorSum | None
    _superoperator: OperatorSum | None
    _edges: Any

    def __init__(
        self,
        H: Any,
        channels: Any = (),
        *,
        edges: Any = None,
        args: Mapping[str, Any] | None = None,
        parameters: Any = None,
    ) -> None:
        reader = Reader(args, edges)
        self._hamiltonian = _read_hamiltonian(reader, H)
        self._jumps, self._rates = _read_channels(reader, channels)
        if reader.dim is None:
            raise ValueError("`H` is None and `channels` is empty, so the dimension is unknown. Pass a zero matrix.")
        self.dim = reader.dim
        self.parameters = _read_parameters(parameters)
        self._superoperator = None
        self._edges = sorted_edges(reader.edges)

    def _with(self, reader: Reader, **fields: Any) -> "MasterEquation":
        fields["_edges"] = sorted_edges([self._edges, *reader.edges])
        return eqx.tree_at(
            lambda eq: [getattr(eq, name) for name in fields], self, list(fields.values()), is_leaf=lambda x: x is None
        )

    @classmethod
    def from_rate_matrix(
        cls,
        H: Any,
        operators: Any,
        B: Any,
        *,
        edges: Any = None,
        args: Mapping[str, Any] | None = None,
        parameters: Any = None,
    ) -> "MasterEquation":
        """dρ/dt = −i[H, ρ] + Σ B_ij (F_i ρ F_j† − ½{F_j†F_i, ρ}), for `operators` F_i.

        `B` is Hermitian, need not be positive, and may depend on time as an operator does.
        """
        reader = Reader(args, edges)
        hamiltonian = _read_hamiltonian(reader, H)
        parts = [reader.operator(F, f"operators[{i}]") for i, F in enumerate(_as_list(operators, "operators"))]
        if not parts or reader.dim is None:
            raise ValueError("`operators` must hold at least one operator")
        eq = cls(scipy.sparse.csr_array((reader.dim, reader.dim)), parameters=parameters)
        reader.dim = len(parts)
        matrix = reader.operator(B, "B")
        if not isinstance(matrix, OperatorSum):
            check_hermitian(matrix, "B")
        return eq._with(reader, _hamiltonian=hamiltonian, _jumps=stack_operators(parts), _rates=as_sum(matrix))

    @classmethod
    def from_liouvillian(
        cls,
        superoperator: Any,
        *,
        edges: Any = None,
        args: Mapping[str, Any] | None = None,
        parameters: Any = None,
    ) -> "MasterEquation":
        """The equation d vec(ρ)/dt = 𝓛 vec(ρ), with vec stacking columns as in QuTiP and dynamiqs.

        𝓛 may depend on time as an operator does. It must preserve the trace and Hermiticity.
        """
        if foreign.is_tensor_with_basis(superoperator):
            raise TypeError(
                "`superoperator` is the pair that `bloch_redfield_tensor` returns, whose tensor is in the "
                "eigenbasis of H. Call it with `fock_basis=True`, or pass the tensor and transform the states."
            )
        reader = Reader(args, edges)
        matrix = reader.operator(superoperator, "superoperator")
        d = math.isqrt(reader.dim or 0)
        if d < 2 or d * d != reader.dim:
            raise ValueError(f"`superoperator` must have shape (d², d²) with d ≥ 2, got {(reader.dim, reader.dim)}")
        as_count(d, "dimension of superoperator", 2, liouvillian.MAX_LIOUVILLIAN_DIMENSION)
        if not isinstance(matrix, OperatorSum):
            matrix = plain_dense(matrix)
            liouvillian.check_generator(matrix)
        if isinstance(matrix, np.ndarray):
            H, jumps, rates = liouvillian.diagonal_form(matrix)
            return cls(H, list(zip(jumps, rates, strict=True)), edges=edges, parameters=parameters)
        basis = as_sum(scipy.sparse.csr_array(liouvillian.traceless_basis(d).reshape(-1, d)))
        eq = cls(np.zeros((d, d)), parameters=parameters)
        return eq._with(reader, _hamiltonian=None, _jumps=basis, _superoperator=as_sum(matrix))

    def hamiltonian(self, t: Any) -> Complex[Array, "d d"]:
        """H(t), as a dense matrix."""
        H = generator(self, t).hamiltonian
        return jnp.asarray(jnp.zeros((self.dim, self.dim)) if H is None else H.dense(), complex_dtype())

    def operators(self, t: Any) -> Complex[Array, "m d d"]:
        """The jump operators at t, as dense matrices."""
        return generator(self, t).dense_jumps().astype(complex_dtype())[: 0 if self._jumps is None else None]

    def rates(self, t: Any) -> Inexact[Array, " m"] | Inexact[Array, "m m"]:
        """The rates at t: a vector, or the matrix B if the equation is held as a rate matrix."""
        return generator(self, t).rates[: 0 if self._jumps is None else None]

    def __repr__(self) -> str:
        channels = jax.eval_shape(lambda: self.rates(jnp.zeros(()))).shape[0]
        return f"MasterEquation(dim={self.dim}, channels={channels})"


def raw_generator(eq: MasterEquation, t: Any) -> Generator:
    """The equation at t, with any imaginary part of the rates still there to be checked."""
    H = None if eq._hamiltonian is None else eq._hamiltonian(t)
    if eq._jumps is None:
        return Generator(H, Sparse.of(scipy.sparse.csr_array((eq.dim, eq.dim))), jnp.zeros(1, real_dtype()))
    if eq._superoperator is not None:
        H, rates = liouvillian.canonical_form(eq._superoperator(t).dense())
        return Generator(Dense(H), eq._jumps(t), jnp.asarray(rates))
    assert eq._rates is not None
    rates = eq._rates(t).dense() if isinstance(eq._rates, OperatorSum) else eq._rates(t)
    return Generator(H, eq._jumps(t), rates)


def generator(eq: MasterEquation, t: Any) -> Generator:
    """The equation at t."""
    raw = raw_generator(eq, t)
    return raw._replace(rates=raw.rates.real) if raw.rates.ndim == 1 else raw


def edges_of(eq: MasterEquation) -> Any:
    """Every time at which a coefficient is known to jump."""
    return sorted_edges([eq._edges, *(piece.edges for piece in nodes_of(eq, Piecewise))])


def has_constant_hamiltonian(eq: MasterEquation) -> bool:
    if eq._hamiltonian is None:
        return False
    parts = (*eq._hamiltonian.terms, *eq._hamiltonian.coefficients)
    return all(isinstance(part, Constant) or not isinstance(part, TimeFunction) for part in parts)


def check_equation(eq: Any) -> None:
    if not isinstance(eq, MasterEquation):
        raise TypeError(f"`eq` must be a `ro.MasterEquation`, got {type(eq).__name__}")


def _as_list(value: Any, name: str) -> list[Any]:
    if foreign.unwrap(value) is value and not isinstance(value, str | Mapping) and not scipy.sparse.issparse(value):
        try:
            return [] if value is None else list(value)
        except TypeError:
            pass
    raise TypeError(f"`{name}` must be a list, got {type(value).__name__}")


def _read_hamiltonian(reader: Reader, H: Any) -> OperatorSum | None:
    if H is None or (isinstance(H, list | tuple) and not H):
        return None
    if foreign.is_superoperator(H):
        raise TypeError("`H` is a superoperator. Use `MasterEquation.from_liouvillian`.")
    operator = reader.operator(H, "H")
    if not isinstance(operator, OperatorSum):
        check_hermitian(operator, "H")
    return as_sum(operator)


def stack_operators(parts: list[Any]) -> OperatorSum | OperatorStack:
    tall = None if any(isinstance(part, OperatorSum) for part in parts) else stack_matrices(parts)
    return OperatorStack(tuple(map(as_sum, parts))) if tall is None else as_sum(tall)


def _read_rate(reader: Reader, value: Any, name: str) -> TimeFunction:
    rate = reader.scalar(value, name)
    if isinstance(rate, Constant) and (number := known(rate.value)) is not None:
        if abs(np.imag(number)) > HERMITIAN_TOLERANCE * abs(number):
            raise ValueError(f"`{name}` must be real, got {number}")
        return Constant(rate.value.real)
    return rate


def _read_channels(reader: Reader, channels: Any) -> tuple[Any, Any]:
    parts, rates, index, seen = [], [], [], {}
    channels = _as_list(channels, "channels")
    for i, pair in enumerate(channels):
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise TypeError(
                f"`channels[{i}]` must be a pair (operator, rate), got {type(pair).__name__}. "
                "For collapse operators, pass [(c, 1) for c in c_ops]."
            )
        operator, rate = pair
        if reader.is_coefficient(operator) and not reader.is_coefficient(rate):
            raise TypeError(f"`channels[{i}]` must be (operator, rate), but the rate comes first")
        parts.append(reader.operator(operator, f"the operator of channels[{i}]"))
        if id(rate) not in seen or not callable(rate):
            seen[id(rate)] = len(rates)
            rates.append(_read_rate(reader, rate, f"the rate of channels[{i}]"))
        index.append(seen[id(rate)])
    if not parts:
        return None, None
    if all(isinstance(rate, Constant) for rate in rates) and not is_traced(rates):
        return stack_operators(parts), Constant(np.stack([rate.value for rate in rates]))
    return stack_operators(parts), RateVector(tuple(rates), tuple(index))


def _read_parameters(parameters: Any) -> Any:
    array = as_array(() if parameters is None else parameters, "parameters").reshape(-1)
    if array.dtype.kind == "c":
        raise ValueError("`parameters` must be real")
    return array
