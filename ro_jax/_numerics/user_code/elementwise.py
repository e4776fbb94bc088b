"""One call on an array in place of a call on each number, for a function that acts elementwise.

A result of the right shape proves nothing: `np.all(w > 0)` or `np.sum` mix the numbers, and may be wrong only on a
range that no sample meets. So the function gets a stand-in for the array, which allows nothing that could mix them.
This makes a small `solve_master` with a pulsed rate eight times faster.
"""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np

_ELEMENTWISE = {np.where, np.clip, np.sinc, np.real, np.imag, np.angle, np.round, np.nan_to_num, np.select}
_ELEMENTWISE |= {np.zeros_like, np.ones_like, np.full_like, np.piecewise, np.isclose}
_POSITION_BESIDE_TABLES = {np.interp: 0, np.polyval: 1}
_INTERPOLATORS = ("scipy.interpolate", "scipy._lib", "numpy.polynomial", "numpy.lib._function_base_impl")
"""Splines, polynomials and `np.vectorize` from these modules also act elementwise, but need a true array."""
_CHECKS = 8
"""The number of values that are recomputed one by one. They catch a gross error, and cost next to nothing."""


class _Mixes(TypeError):
    """The function does something with its argument that it could not do with each number."""


class _Each(np.lib.mixins.NDArrayOperatorsMixin):
    """A stand-in for an array, which allows only elementwise operations.

    All stand-ins derived from one argument share `released`, which records that an interpolator got the true array.
    """

    def __init__(self, values: np.ndarray, released: list[bool]) -> None:
        self._values = values
        self._released = released

    def _plain(self, operand: object) -> object:
        if isinstance(operand, _Each):
            return operand._values
        if np.ndim(operand) and not (self._released and np.shape(operand) == self._values.shape):  # pyright: ignore
            raise _Mixes
        return operand

    def _wrapped(self, result: object) -> "_Each":
        if not isinstance(result, np.ndarray) or result.shape != self._values.shape:
            raise _Mixes
        return _Each(result, self._released)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: object, **options: object) -> "_Each":
        # On a number, `x += 1` creates a new one, so the stand-in is not changed in place either.
        in_place = options.pop("out", None)
        if method != "__call__" or ufunc.signature or options or (in_place and in_place[0] is not operands[0]):  # pyright: ignore
            raise _Mixes
        return self._wrapped(ufunc(*map(self._plain, operands)))

    def __array_function__(self, function: Callable[..., Any], _: object, args: tuple, options: dict) -> "_Each":
        if function in _POSITION_BESIDE_TABLES:
            i = _POSITION_BESIDE_TABLES[function]
            if any(isinstance(leaf, _Each) for leaf in jax.tree.leaves((args[:i], args[i + 1 :], options))):
                raise _Mixes
            return self._wrapped(function(*args[:i], self._plain(args[i]), *args[i + 1 :], **options))
        takes_lists = function in (np.select, np.piecewise)
        if function not in _ELEMENTWISE or (not takes_lists and any(isinstance(a, list | tuple) for a in args)):
            raise _Mixes
        args, options = jax.tree.map(self._plain, (args, options))
        return self._wrapped(function(*args, **options))

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        frame = inspect.currentframe()
        caller = frame and frame.f_back
        if caller is None or not caller.f_globals.get("__name__", "").startswith(_INTERPOLATORS):
            raise _Mixes
        self._released.append(True)
        return np.array(self._values, dtype)

    def __bool__(self) -> NoReturn:
        raise _Mixes

    @property
    def real(self) -> "_Each":
        return self._wrapped(np.real(self._values))

    @property
    def imag(self) -> "_Each":
        return self._wrapped(np.imag(self._values))


def all_at_once(
    function: Callable[..., object], points: np.ndarray, one_by_one: Callable[[list[float]], Any]
) -> np.ndarray | None:
    """Return the values at all points from one call, or None if they must be computed one by one.

    A few of the values are checked against `one_by_one`.
    """
    released: list[bool] = []
    try:
        with warnings.catch_warnings(action="ignore"):
            result = function(_Each(points.copy(), released))
    except Exception:  # It is then called on single numbers, where a real fault shows again.
        return None
    values = result._values if isinstance(result, _Each) else result if released else None
    if not isinstance(values, np.ndarray) or values.shape != points.shape or values.dtype.kind not in "biufc":
        return None
    sizes = np.abs(values)
    rows = [sizes.argmax(), sizes.argmin(), *((np.arange(_CHECKS) + 0.4) * len(points) / _CHECKS).astype(int)]
    return values if np.allclose(one_by_one(points[rows].tolist()), values[rows], 1e-9, 0, equal_nan=True) else None
