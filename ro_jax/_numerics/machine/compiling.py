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
"""The options for XLA's older CPU code generator, which compiles in half the time. Later versions reject them."""


class Workload(eqx.Module):
    """An argument that knows how much work a program has to do."""

    @property
    @abc.abstractmethod
    def is_light(self) -> bool:
        """Whether its arrays are small. On large arrays, code from the older generator runs up to 50% slower."""


class Compiled(Generic[Arguments, Result]):
    """A function under `eqx.filter_jit`, whose compiled code is cached between processes."""

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        functools.update_wrapper(self, function)
        self._plain = eqx.filter_jit(function)
        # Equinox hands further keywords to `jax.jit`, though its signature does not say so.
        options: dict[str, Any] = {"compiler_options": _QUICK}
        self._quick = eqx.filter_jit(function, **options) if _QUICK else self._plain

    def __call__(self, *args: Arguments.args, **named: Arguments.kwargs) -> Result:
        with self.ready_for(args, named) as jitted:
            return jitted(*args, **named)

    @contextlib.contextmanager
    def ready_for(self, *arguments: object) -> Iterator[Callable[Arguments, Result]]:
        """Yield the jitted function that suits such arguments. Whatever is compiled inside the context is cached."""
        with keeping_code:
            yield self._jitted(arguments)

    @contextlib.contextmanager
    def meanwhile(self, *args: Arguments.args, **named: Arguments.kwargs) -> Iterator[None]:
        """Compile for these arguments on another thread while the body runs. That saves a tenth of a first `learn`.

        Tracing stays on this thread, which has the user's settings. With several hosts nothing is compiled ahead, since
        they must all compile in the same order.
        """
        if jax.process_count() > 1:
            yield
            return
        lowered = self._jitted(args, named).lower(*args, **named)
        chosen = precision()

        def compile_it() -> None:
            with computing(chosen), keeping_code:
                lowered.compile()

        # An error on that thread is ignored. The call itself raises it again, and can then show its cause.
        with concurrent.futures.ThreadPoolExecutor(1) as worker:
            worker.submit(compile_it)
            yield

    def _jitted(self, *arguments: object) -> Any:
        """Return the jitted function for these arguments. Only an outermost `jit` can take compiler options."""
        if is_transformed() or on_accelerator():
            return self._plain
        return self._quick if all(work.is_light for work in nodes_of(arguments, Workload)) else self._plain
