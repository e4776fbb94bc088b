"""The unraveling of a photon counter."""

from ..equation.master import MasterEquation, has_rate_matrix
from .zero import Zero


class Counting(Zero):
    r"""Φ = 0 with one jump for each channel, as in QuTiP's `mcsolve`.

    $$\psi \to L_\alpha \psi \quad \text{at the rate} \quad \gamma_\alpha \|L_\alpha \psi\|^2$$

    With `save_jumps`, `run.jump_records.channels` holds each jump's position in the list of channels.
    A channel with a negative rate flips the sign of the weight.

    Examples:
        >>> eq = ro.MasterEquation(None, [(np.diag([1, -1]), 0.0), ([[0, 0], [1, 0]], 1.0)])
        >>> run = ro.unravel(eq, [1, 0], [0, 30], ro.phi.Counting(), ntraj=2, save_jumps=2)
        >>> run.jump_records.channels.tolist()
        [[1, -1], [1, -1]]
    """

    def check_equation(self, eq: MasterEquation) -> None:
        if has_rate_matrix(eq):
            raise ValueError("`Counting` needs a list of channels, and the equation has a rate matrix. Diagonalise it.")
