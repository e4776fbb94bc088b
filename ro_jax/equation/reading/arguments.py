"""Passes `args` to a user's function, by QuTiP's rules."""

import inspect
from collections.abc import Callable, Sequence

import equinox as eqx
import numpy as np

from ..._numerics.types import Scalar
from . import foreign


class _WithArgs(eqx.Module):
    function: Callable[..., object]
    args: dict[str, object]
    as_dict: bool = eqx.field(static=True)

    def __call__(self, t: Scalar) -> object:
        return self.function(t, self.args) if self.as_dict else self.function(t, **self.args)


def parameters_of(function: Callable[..., object]) -> list[inspect.Parameter]:
    """Return a function's parameters, or none if they are not the user's to set, as for a SciPy spline or a ufunc."""
    library = type(getattr(function, "__self__", function)).__module__.startswith("scipy.interpolate")
    if library or isinstance(function, np.ufunc) or foreign.is_self_contained(function):
        return []
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def required_names(parameters: Sequence[inspect.Parameter]) -> list[str]:
    return [p.name for p in parameters if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def bind(function: Callable[..., object], args: dict[str, object], name: str, of: str = "t") -> Callable[..., object]:
    """Return a function of t alone, from any of f(t, args), f(t, w, ...) and f(t, **kwargs)."""
    if foreign.is_self_contained(function):
        function = foreign.with_args(function, args)
        foreign.refuse_feedback(function, name)
        return function
    extra = parameters_of(function)[1:]
    named = [p.name for p in extra if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if named == ["args"] and len(extra) == 1:
        return _WithArgs(function, args, as_dict=True)
    if missing := [key for key in required_names(extra) if key not in args]:
        raise TypeError(f"`{name}` must be a function of {of} alone, or get {', '.join(missing)} from `args=`")
    if not any(p.kind is p.VAR_KEYWORD for p in extra):
        args = {key: args[key] for key in named if key in args}
    return _WithArgs(function, args, as_dict=False) if args else function


def with_frequency(function: Callable[..., object], args: dict[str, object], name: str) -> Callable[..., object]:
    """Return a function of (t, ω), from a spectrum that is written as a coefficient with `w` among its arguments."""
    bound = bind(function, args | {"w": 0.0}, name, "t and w")
    if not isinstance(bound, _WithArgs) or "w" not in bound.args:
        raise TypeError(
            f"`{name}` takes t first, which is the time, so it must take the frequency as `w`. Or write it as S(w)."
        )
    if bound.as_dict:
        return lambda t, omega: function(t, bound.args | {"w": omega})
    return lambda t, omega: function(t, **bound.args | {"w": omega})
