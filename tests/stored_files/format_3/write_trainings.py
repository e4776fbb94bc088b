"""How the trainings with the default optimiser were made, here and in format_4. They stand for users' files, so do not
run it again. Each was stopped after 10 of its 12 updates.
"""

import contextlib
import sys
from pathlib import Path
from unittest import mock

import jax

import ro_jax as ro


def train(path, **options):
    model = ro.models.phase_covariant(2)
    return ro.learn(model.eq, model.state, model.ts, steps=12, checkpoint=path, **options)


if __name__ == "__main__":
    from ro_jax.runtime.checkpoints import Checkpoint

    update = Checkpoint.update

    def interrupted(self, state):
        update(self, state)
        raise KeyboardInterrupt

    folder, precision = Path(sys.argv[1]), sys.argv[2]
    jax.config.update("jax_enable_x64", precision == "double")
    with mock.patch.object(Checkpoint, "update", interrupted), contextlib.suppress(KeyboardInterrupt):
        train(folder / f"default_{precision}.ckpt", **{"precision": precision} if folder.name == "format_4" else {})
