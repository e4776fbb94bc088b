"""The floor of `revival` against its closed form."""

import math

from common import header, row, set_up

import ro_jax as ro


def main():
    set_up()
    model = ro.models.revival()
    found = ro.floor(model.eq, model.state, model.ts)
    header("problem", "floor", "(1 − e⁻⁴)/4", "verdict")
    row("`revival`", f"{found.mass:.5f}", f"{(1 - math.exp(-4)) / 4:.5f}", found.verdict)


if __name__ == "__main__":
    main()
