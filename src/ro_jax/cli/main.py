"""The entry point: precision, devices, signals, one-line errors and exit codes."""

import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from ..errors import UnravelingError
from ..solvers.devices import cache_can_deadlock, use_cpu_cores
from .arguments import build_parser

FAILED, BAD_INPUT = 1, 2


class _Terminated(KeyboardInterrupt):
    """SIGTERM, raised like Ctrl-C so that checkpoints are written on the way out."""


def _terminate(*_: Any) -> None:
    raise _Terminated


def _say(kind: str, message: Any) -> None:
    print(f"ro-jax: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _set_up(options: Any) -> None:
    jax.config.update("jax_enable_x64", getattr(options, "precision", "double") == "double")
    cores = getattr(options, "cores", None)
    if cores is not None or "force_host_platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
        try:
            use_cpu_cores(cores)
        except RuntimeError:
            if cores is not None:
                raise
    if getattr(options, "distributed", False):
        # JAX's preemption service would swallow SIGTERM.
        jax.config.update("jax_enable_preemption_service", False)
        jax.distributed.initialize()
        if cache_can_deadlock():
            jax.config.update("jax_enable_compilation_cache", False)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    options = build_parser().parse_args(argv)
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            _set_up(options)
            return options.command(options) or 0
    except KeyboardInterrupt as stop:
        resumable = getattr(options, "checkpoint", None)
        _say("stopped", "run the same command again to resume" if resumable else "interrupted")
        return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    except Exception as error:
        if options.traceback:
            raise
        expected = isinstance(error, UnravelingError | ValueError | TypeError | OSError)
        _say("error", error if expected else f"{type(error).__name__}: {error} (--traceback shows where)")
        return BAD_INPUT if isinstance(error, ValueError | TypeError) else FAILED
    finally:
        signal.signal(signal.SIGTERM, previous)
