"""The commands and their flags."""

import argparse
import importlib.metadata
from collections.abc import Callable
from typing import Any, NoReturn

from ..kernel.step import GRADIENTS
from ..learning.objectives import NAMES
from ..sweeps.jobs import PHIS
from . import commands
from .benchmark import CASES, benchmark
from .demo import demo
from .problems import number

_EXAMPLES = """examples:
  ro-jax run eternal --ntraj 1e5 -o eternal.npz
  ro-jax learn phase_covariant --set kappa=7 --set theta=pi/8 -o fit.npz
  ro-jax run my_problem.py --phi fit.npz --target-stderr 1e-3 --checkpoint run.ckpt -o run.npz
  ro-jax sweep run phase_covariant --over kappa=0.1:4:8:log --over key=1,2 -o study
  ro-jax plot study -o study.png

exit codes: 0 done, 1 the work, a point or a write failed, 2 bad input, 3 unphysical, 4 inconclusive,
130 or 143 stopped by a signal."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


class _Axis(argparse.Action):
    """Makes a list of axes, each a list of assignments."""

    def __call__(
        self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: str | None = None
    ) -> None:
        namespace.over = (namespace.over or []) + ([[]] if option_string == "--over" else [])
        if not namespace.over:
            parser.error("--with must follow an --over")
        namespace.over[-1].append(values)


def _command(
    group: Any, name: str, function: Callable[[argparse.Namespace], int | None], summary: str
) -> argparse.ArgumentParser:
    parser = group.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
    parser.add_argument("--traceback", action="store_true", help="show where an error came from")
    parser.set_defaults(command=function, job=name)
    return parser


def _machine(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("machine").add_argument
    add("--precision", choices=("double", "single"), help="default: double, or that of the checkpoint")
    add("--cores", type=int, metavar="N", help="CPU cores to use (default: all)")
    add("--distributed", action="store_true", help="join the other processes of a Slurm or MPI job")


def _problem(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", help="a model's name, or FILE.py[:NAME] that defines `model` or NAME")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter of the model, such as theta=pi/8")
    add("--times", metavar="START:STOP:COUNT", help="save times in place of the model's; or a list a,b,c")
    add("--phi", help=f"the Φ: {', '.join(PHIS)}, a file from `learn`, a folder from `sweep learn`, or FILE.py:NAME")
    add("--key", type=int, default=0, help="the random seed (default: 0)")
    _machine(parser)


def _batch(parser: argparse.ArgumentParser, sweep: bool) -> None:
    _problem(parser)
    add = parser.add_argument
    add("--dt", type=number, help="the longest time step (default: chosen from the problem)")
    if sweep:
        values = "a,b,c or START:STOP:COUNT, with :log for even ratios"
        axis = {"action": _Axis, "dest": "over", "metavar": "NAME=VALUES"}
        add(
            "--over", required=True, **axis, help=f"an axis: a parameter, or an option such as key. VALUES are {values}"
        )
        add("--with", **axis, help="values that move with those of the last --over")
        add("-o", "--output", required=True, metavar="FOLDER", help="gets one file a point")
        add("--checkpoint", action="store_true", help="keep finished points' checkpoints, to add trajectories later")
    else:
        add("-o", "--output", metavar="FILE", help="save the result here")
        add("--checkpoint", metavar="FILE", help="keep the state here, and resume from it if it exists")


def _run(parser: argparse.ArgumentParser, sweep: bool = False) -> None:
    _batch(parser, sweep)
    add = parser.add_argument_group("sampling").add_argument
    add("--ntraj", type=number, metavar="N", help="default: 1e4, or no limit with a target or a time limit")
    add("--negative-rates", choices=("weights", "reverse", "raise"), default="weights", help="default: weights")
    add("--target-stderr", type=number, metavar="ERROR", help="stop once every standard error is this small")
    add("--time-limit", type=number, metavar="SECONDS", help="stop after about this long")
    add("--bond", type=number, metavar="N", help="use matrix product states of this bond dimension")
    add("--normalize", action="store_true", help="divide by the mean weight")
    add("--memory", type=number, metavar="TIME", help="how far back a weight counts, for long runs; it leaves a bias")
    add("--save-jumps", type=number, default=0, metavar="N", help="keep up to N jumps of each trajectory")
    add("--save-rho", action="store_true", help="keep the mean density matrix")
    add("--save-trajectories", type=number, default=0, metavar="N", help="keep N single trajectories")


def _steady(parser: argparse.ArgumentParser, sweep: bool = False) -> None:
    _batch(parser, sweep)
    add = parser.add_argument_group("averaging").add_argument
    add("--target-stderr", type=number, default=1e-2, metavar="ERROR", help="default: 0.01")
    add("--burn-in", type=number, metavar="TIME", help="how long to wait before measuring (default: found)")
    add("--ntraj", type=number, default=1e6, metavar="N", help="the most trajectories (default: 1e6); inf solves for ρ")
    add("--time-limit", type=number, metavar="SECONDS", help="stop after about this long")
    add("--bond", type=number, metavar="N", help="use matrix product states of this bond dimension")


def _learn(parser: argparse.ArgumentParser, sweep: bool = False) -> None:
    _batch(parser, sweep)
    add = parser.add_argument_group("learning").add_argument
    add("--objective", choices=NAMES, default="negative_mass", help="default: negative_mass")
    add("--gradient", choices=GRADIENTS, help="default: what suits the Φ")
    add("--steps", type=number, metavar="N", help="the number of updates")
    add("--ntraj", type=number, metavar="N", help="trajectories in each update")
    if sweep:
        add("--warm-start", action="store_true", help="start each point from its neighbour's Φ")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ro-jax",
        description="Unravel master equations with negative rates into quantum-jump trajectories, and learn how.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=importlib.metadata.version("ro_jax"))
    group = parser.add_subparsers(required=True, metavar="COMMAND")
    _command(group, "models", commands.list_models, "list the named models and their parameters")
    _run(_command(group, "run", commands.once, "sample trajectories"))
    _steady(_command(group, "steady", commands.once, "find the steady state of a constant equation"))
    _learn(_command(group, "learn", commands.once, "learn a Φ"))

    witness = _command(group, "witness", commands.witness, "decide whether the state stays physical")
    _problem(witness)
    witness.add_argument("--ntraj", type=number, metavar="N", help="default: what the tolerance needs")
    witness.add_argument("--tolerance", type=number, default=0.02, help="for the verdict 'physical' (default: 0.02)")

    floor = _command(group, "floor", commands.floor, "bound the negative-rate mass of every unraveling from below")
    _problem(floor)
    floor.add_argument("--ntraj", type=number, default=20_000, metavar="N", help="to sample Φ's mass (default: 2e4)")

    compare = _command(group, "compare", commands.compare, "find the unraveling that reaches an error soonest")
    _problem(compare)
    compare.add_argument("--error", type=number, default=0.01, help="the standard error to reach (default: 0.01)")
    compare.add_argument("--seconds", type=number, default=3, help="how long to sample with each Φ (default: 3)")
    compare.add_argument("--dt", type=number, help="the longest time step (default: chosen from the problem)")
    compare.add_argument("--bond", type=number, metavar="N", help="use matrix product states of this bond dimension")

    jobs = group.add_parser("sweep", help="repeat a job at every point of a grid")
    jobs = jobs.add_subparsers(required=True, metavar="JOB")
    _run(_command(jobs, "run", commands.sweep, "sample at each point"), sweep=True)
    _steady(_command(jobs, "steady", commands.sweep, "find the steady state at each point"), sweep=True)
    _learn(_command(jobs, "learn", commands.sweep, "learn at each point"), sweep=True)

    status = _command(group, "status", commands.status, "show what a sweep has done, and what failed or was warned of")
    status.add_argument("folder", help="written by sweep")

    export = _command(group, "export", commands.export, "write a sweep or a result as netCDF or CSV")
    export.add_argument("file", help="the folder of a sweep, or a saved result")
    export.add_argument("-o", "--output", required=True, metavar="TABLE", help="a .nc or .csv file")
    export.add_argument("--merge", action="store_true", help="merge the points that differ only in their key")

    merge = _command(group, "merge", commands.merge, "combine saved runs, or steady states, of one problem")
    merge.add_argument("files", nargs="+", metavar="FILE", help="runs made with different keys, or their folder")
    merge.add_argument("-o", "--output", required=True, metavar="FILE", help="save the combined run here")

    migrate = _command(group, "migrate", commands.migrate, "let files of format 1 or 2 resume and merge")
    migrate.add_argument(
        "files", nargs="+", metavar="FILE", help="you vouch that each is of the problem you use it for"
    )

    plot = _command(group, "plot", commands.plot, "draw a saved run, fit or sweep")
    plot.add_argument("file", help="written by run, learn, merge or sweep")
    plot.add_argument(
        "--at", action="append", default=[], metavar="NAME=VALUE", help="fix an axis, `time` or `observable`"
    )
    plot.add_argument("-o", "--output", required=True, metavar="FIGURE", help="a .png, .pdf or .svg file")

    showcase = _command(group, "demo", demo, "learn a Φ for a qubit that is not P-divisible, and sample with it")
    showcase.add_argument("-o", "--output", default="demo.png", metavar="FIGURE", help="default: demo.png")
    _machine(showcase)

    speed = _command(group, "benchmark", benchmark, "measure this machine's speed, and check its answers")
    speed.add_argument("cases", nargs="*", metavar="CASE", help=f"some of {', '.join(CASES)} (default: all)")
    speed.add_argument("--seconds", type=number, default=10, help="how long to sample each (default: 10)")
    _machine(speed)
    return parser
