"""The entry point: precision, devices, signals, one-line errors and exit codes."""

import codecs
import io
import os
import signal
import sys
import unicodedata
import warnings
from argparse import Namespace
from collections.abc import Sequence

import jax

from .._numerics.machine.platform import cache_can_deadlock
from .._numerics.machine.precision import computing
from ..errors import UnravelingError
from ..sampling.devices import use_cpu_cores
from .arguments import build_parser

FAILED = 1
BAD_INPUT = 2


_IN_WORDS = "ro_jax_in_words"
_SIGNS = {"→": "->", "−": "-", "±": "+-", "×": "x", "⟨": "<", "⟩": ">", "≤": "<=", "≥": ">="}


def _in_words(error: UnicodeError) -> tuple[str, int]:
    """Spell out what an encoding lacks: κ becomes kappa."""
    assert isinstance(error, UnicodeEncodeError)

    def spelled(character: str) -> str:
        name = unicodedata.name(character, "")
        word = name.split()[-1] if name.startswith("GREEK") else "?"
        return _SIGNS.get(character, word.capitalize() if "CAPITAL" in name else word.lower())

    return "".join(map(spelled, error.object[error.start : error.end])), error.end


codecs.register_error(_IN_WORDS, _in_words)


class _Terminated(KeyboardInterrupt):
    """SIGTERM, raised like Ctrl-C so that checkpoints are written on the way out."""


def _terminate(*_: object) -> None:
    raise _Terminated


def _say(kind: str, message: object) -> None:
    print(f"ro-jax: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _set_up(options: Namespace) -> None:
    # The user's files are then read in the precision of the run.
    jax.config.update("jax_enable_x64", getattr(options, "precision", None) != "single")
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
    """Run a command, and return its exit code. Without `argv` it is the process's own, which a signal ends at once."""
    for stream in (sys.stdout, sys.stderr):
        # A terminal's encoding may lack the Greek letters and arrows.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_IN_WORDS)
    options = build_parser().parse_args(argv)
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            _set_up(options)
            with computing(getattr(options, "precision", None)):
                return options.command(options) or 0
    except KeyboardInterrupt as stop:
        resumable = getattr(options, "checkpoint", None) or hasattr(options, "over")
        _say("stopped", "run the same command again to resume" if resumable else "interrupted")
        code = 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
        if argv is None:
            # The checkpoint is written. An orderly exit would free what a thread of XLA's is still compiling, and
            # crash; and on several hosts, JAX would wait up to five minutes for the others.
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(code)
        return code
    except Exception as error:
        if options.traceback:
            raise
        expected = isinstance(error, UnravelingError | ValueError | TypeError | OSError | ImportError)
        _say("error", error if expected else f"{type(error).__name__}: {error} (--traceback shows where)")
        return BAD_INPUT if isinstance(error, ValueError | TypeError) else FAILED
    finally:
        signal.signal(signal.SIGTERM, previous)
