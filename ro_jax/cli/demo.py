"""The main job from end to end: learn a Φ, sample with it, and compare."""

import math
from argparse import Namespace

from .. import models, phi
from ..learning.learn import learn
from ..solvers.density import solve_master
from ..solvers.unravel import unravel
from .commands import show
from .figures import check_figure_path, new_figure, save_figure

_NTRAJ = 20_000


def demo(options: Namespace) -> None:
    from .. import plot

    check_figure_path(options.output)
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
    figure = new_figure(3)
    exact = solve_master(*problem, observables)
    first = figure.add_subplot(1, 3, 1)
    plot.means(runs["orthogonal"], exact, first).set_title(f"orthogonal Φ, {_NTRAJ} trajectories")
    plot.means(runs["learned"], exact, figure.add_subplot(1, 3, 2, sharey=first)).set_title(
        f"learned Φ, {_NTRAJ} trajectories"
    )
    plot.learning(fit, figure.add_subplot(1, 3, 3)).set_title("learning")
    save_figure(figure, options.output)
    show(f"\nwrote {options.output}")
