"""What is run at a point of a sweep, and how it is known again."""

import dataclasses
import functools
import inspect
import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from .._archive import as_path
from .._checks import check_choice
from .._numerics.machine.precision import computing
from .._numerics.types import Json
from ..io.axes import is_plain, recorded, unwrapped
from ..io.storage import load
from ..io.study import Sweep
from ..learning.fit import Fit
from ..learning.learn import learn
from ..long_runs.steady import steady_state
from ..models import Model
from ..phi import Counting, Diffusive, FixedBasis, Local, Orthogonal, Zero
from ..phi.base import PhiLike
from ..phi.custom import name_of, wrapped
from ..planning.identifying.fingerprints import of_text
from ..planning.identifying.identify import identity_of
from ..planning.plan import make_plan
from ..planning.problem import prepare
from ..results.identity import Fingerprint, Identity
from ..solvers.unravel import unravel

SOLVERS: dict[str, Callable[..., Any]] = {"run": unravel, "steady": steady_state, "learn": learn}
PHIS = {kind.__name__: kind for kind in (Orthogonal, Zero, FixedBasis, Local, Counting, Diffusive)}
_NOT_OPTIONS = "eq", "state", "ts", "observables", "checkpoint", "progress", "throw", "feedback"


def phi_from(given: Any) -> PhiLike | Sweep | None:
    """From a Φ, its class, the name of its class, a file, or a folder of fits."""
    if isinstance(given, str):
        spellings = {name.lower(): kind for name, kind in PHIS.items()}
        given = spellings.get(given.strip().removesuffix("()").lower().replace("-", "").replace("_", ""), given)
    if isinstance(given, str) or hasattr(given, "__fspath__"):
        if not as_path(given).exists():
            raise ValueError(f"the Φ must be {', '.join(PHIS)}, or a saved one, and there is no file {given}")
        given = load(given)
    return given() if isinstance(given, type) else given.phi if isinstance(given, Fit) else given


def source_of(model: Callable[..., object]) -> str | None:
    """The text of the file or the notebook's cell that defines it."""
    function = inspect.unwrap(model.func if isinstance(model, functools.partial) else model)
    try:
        lines, _ = inspect.findsource(function)
    except (OSError, TypeError):
        return None
    return "".join(lines)


@dataclasses.dataclass(frozen=True)
class Job:
    """`options` holds every keyword of the solver. `swept` are those of them that have an axis."""

    kind: str
    model: Callable[..., Model]
    parameters: Json
    options: Json
    swept: frozenset[str]
    phi: PhiLike | Sweep | None
    ts: Sequence[float] | None
    problem: str
    source: str | None

    @staticmethod
    def of(kind: str, model: Any, names: Sequence[str], parameters: Json, options: Json, phi: object, ts: Any) -> "Job":
        check_choice(kind, "job", tuple(SOLVERS))
        if not callable(model):
            raise TypeError(f"`model` must be a function that returns a `ro.models.Model`, got {type(model).__name__}")
        keywords = inspect.signature(SOLVERS[kind]).parameters
        defaults = {name: keyword.default for name, keyword in keywords.items() if name not in _NOT_OPTIONS}
        if unknown := [name for name in options if name not in defaults]:
            raise TypeError(f'the job "{kind}" takes {", ".join(defaults)}, got {unknown[0]}')
        if both := [name for name in names if name in parameters]:
            raise ValueError(f"{both[0]} is both set and swept")
        signature = inspect.signature(model)
        if "key" in names and "key" in signature.parameters:
            raise ValueError(
                "the model has an argument `key`, and so has the solver, so a sweep over `key` is ambiguous. "
                "Give the model's another name, such as `seed`."
            )
        swept = {name for name in names if name in defaults and name not in signature.parameters}
        try:
            signature.bind(**parameters, **dict.fromkeys(set(names) - swept))
        except TypeError as error:
            raise ValueError(f"the model takes {', '.join(signature.parameters) or 'no parameters'}: {error}") from None
        parameters, options = (
            {name: unwrapped(value) for name, value in part.items()} for part in (parameters, options)
        )
        for name, value in (parameters | options).items():
            if not all(map(is_plain, value.values() if isinstance(value, Mapping) else [value])):
                raise TypeError(f"a sweep writes down its settings, so `{name}` must be a number or a string")
        name = getattr(model, "__name__", type(model).__name__)
        job = Job(
            kind,
            cast(Callable[..., Model], model),
            parameters,
            defaults | options,
            frozenset(swept),
            phi_from(phi),
            ts,
            name,
            source_of(model),
        )
        if isinstance(job.phi, Sweep) and (lacking := set(job.phi.names) - {*names, *job.parameters_at({}), *defaults}):
            raise ValueError(f"the folder of Φs is over {', '.join(sorted(lacking))}, which this sweep has no value of")
        return job

    def description(self) -> Json:
        own = "learned at each point" if isinstance(self.phi, Sweep) else self.phi and name_of(wrapped(self.phi))
        options = {name: value for name, value in self.options.items() if name not in self.swept}
        options |= {"phi": own, "precision": self.options["precision"] or "double"}
        settings = options | {
            "parameters": self.parameters,
            "ts": None if self.ts is None else list(map(float, self.ts)),
        }
        return {
            "job": self.kind,
            "problem": self.problem,
            "settings": json.loads(json.dumps(settings, default=recorded)),
            "source": self.source,
        }

    def parameters_at(self, values: Json) -> Json:
        defaults = {name: unwrapped(given.default) for name, given in inspect.signature(self.model).parameters.items()}
        return {name: value for name, value in defaults.items() if is_plain(value)} | self.parameters | values

    def at(self, values: Json) -> "Task":
        options = self.options | {"phi": self.phi} | {name: values[name] for name in self.swept}
        if isinstance(phi := options["phi"], Sweep):
            known = options | self.parameters_at(values)
            phi = phi.result(**{name: known[name] for name in phi.names})
        model = self.model(**self.parameters, **{name: values[name] for name in values if name not in self.swept})
        if not isinstance(model, Model):
            raise TypeError(f"the model must give a `ro.models.Model`, got {type(model).__name__}")
        model = model if self.ts is None else dataclasses.replace(model, ts=self.ts)
        return Task(self.kind, model, options | {"phi": phi_from(phi)})


@dataclasses.dataclass(frozen=True)
class Task:
    """The job at one point."""

    kind: str
    model: Model
    options: Json

    @property
    def can_resume(self) -> bool:
        is_reverse = self.kind == "run" and self.options["negative_rates"] == "reverse"
        return not is_reverse and self.options["ntraj"] != math.inf

    def run(self, **changes: object) -> Any:
        model = self.model
        times = {} if self.kind == "steady" else {"ts": model.ts}
        return SOLVERS[self.kind](
            model.eq, model.state, observables=model.observables, **times, **self.options | changes
        )

    def identity(self, known: Identity | None = None) -> Identity:
        """What tells a change in the model or in Φ. `known` takes the place of the costly part."""
        model, options = self.model, self.options
        if known is None:
            with computing(options["precision"] or "double"):
                form = {"bond": options.get("bond"), "whole": options.get("negative_rates") == "reverse", "pairs": True}
                problem = prepare(model.eq, model.state, model.ts, options["phi"], model.observables, **form)
                known = identity_of(make_plan(problem).problem)
        ts = np.asarray(model.ts, float)
        names = list(model.observables) if isinstance(model.observables, Mapping) else None
        return Identity(
            known.parts | {"ts": Fingerprint.of(ts, 1e-12 * abs(ts)), "observables.names": of_text(str(names))}
        )
