"""The main job from end to end: learn a Φ, sample with it, and compare."""

import math
from argparse import Namespace

from .. import models, phi
from ..density_matrix.solve import solve_master
from ..learning.learn import learn
from ..solvers.unravel import unravel
from .commands import show
from .figures import new_figure, save_figure
from .outputs import check_path

_NTRAJ = 20_000
"""Enough for smooth curves, and few enough for the error band of W to show."""


def demo(options: Namespace) -> None:
    from .. import plot

    check_path(options.output)
    model = models.phase_covariant(kappa=4, theta=math.pi / 4)
    problem = (model.eq, model.state, model.ts)
    observables = {name: model.observables[name] for name in "xz"}
    show("phase_covariant(κ=4, θ=π/4) is not P-divisible. Learning a Φ for it ...")
    fit = learn(*problem)
    show(f"{fit}\n\n{'Φ':<12}{'negative-rate mass':>20}{'largest variance of ⟨σx⟩':>28}")
    runs = {}
    for name, choice in (("zero", phi.Zero()), ("orthogonal", phi.Orthogonal()), ("learned", fit.phi)):
        run = runs[name] = unravel(*problem, choice, observables, ntraj=_NTRAJ, key=1)
        show(f"{name:<12}{run.negative_mass[-1]:>20.3g}{run.stderr['x'].max() ** 2 * run.ntraj:>28.3g}")
    figure = new_figure(2, rows=2)
    top, bottom = figure.subplots(2, 2)
    exact = solve_master(*problem, observables)
    top[1].sharey(top[0])
    for ax, name in zip(top, ("orthogonal", "learned"), strict=True):
        plot.means(runs[name], exact, ax).set_title(f"{name} Φ, {_NTRAJ} trajectories")
    plot.mass({name: runs[name] for name in ("orthogonal", "learned")}, bottom[0]).set_title("what the weights pay for")
    plot.learning(fit, bottom[1]).set_title("learning")
    save_figure(figure, options.output)
    show(f"\nwrote {options.output}")
