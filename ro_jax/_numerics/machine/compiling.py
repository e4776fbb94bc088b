"""How the package's programs are compiled."""

import abc
import concurrent.futures
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, Generic, ParamSpec, TypeVar

import equinox as eqx
import jax
import jaxlib.version

from ..transforms.tracing import nodes_of
from .code_cache import keeping_code
from .platform import on_accelerator
from .precision import computing, is_transformed, precision

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_QUICK = {"xla_cpu_use_fusion_emitters": False} if jaxlib.version.__version__.startswith("0.10.") else {}
"""XLA's older generator of CPU code takes half as long. Later versions refuse the option."""


class Workload(eqx.Module):
    """An argument that knows how much work a program has to do."""

    @property
    @abc.abstractmethod
    def is_light(self) -> bool:
        """Whether its arrays are small. On large ones, code from the older generator runs up to half slower."""


class Compiled(Generic[Arguments, Result]):
    """`eqx.filter_jit`, with code that is kept between processes."""

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        functools.update_wrapper(self, function)
        self._plain = eqx.filter_jit(function)
        # Equinox hands further keywords to `jax.jit`, though its signature does not say so.
        options: dict[str, Any] = {"compiler_options": _QUICK}
        self._quick = eqx.filter_jit(function, **options) if _QUICK else self._plain

    def __call__(self, *args: Arguments.args, **named: Arguments.kwargs) -> Result:
        with keeping_code:
            return self._jitted(args, named)(*args, **named)

    @contextlib.contextmanager
    def meanwhile(self, *args: Arguments.args, **named: Arguments.kwargs) -> Iterator[None]:
        """While the body runs, another thread compiles for such a call. That spares a first `learn` a tenth.

        Tracing stays on this thread, which has the user's settings. Several hosts must compile in one order.
        """
        if jax.process_count() > 1:
            yield
            return
        lowered = self._jitted(args, named).lower(*args, **named)
        chosen = precision()

        def compile_it() -> None:
            with computing(chosen), keeping_code:
                lowered.compile()

        # A failure there comes again in the call itself, where it has a cause to show.
        with concurrent.futures.ThreadPoolExecutor(1) as worker:
            worker.submit(compile_it)
            yield

    def _jitted(self, *arguments: object) -> Any:
        """Only an outermost program can have options."""
        if is_transformed() or on_accelerator():
            return self._plain
        return self._quick if all(work.is_light for work in nodes_of(arguments, Workload)) else self._plain
