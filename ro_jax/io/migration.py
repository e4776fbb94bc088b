"""Letting a file of format 1 or 2 resume and merge again."""

from .. import _archive
from ..equation.types import PathLike
from ..results.identity import UNKNOWN, VOUCHED
from ..sampling.checkpoints import held


def migrate(path: PathLike) -> bool:
    """Rewrite a run or a checkpoint of format 1 or 2, on your word that it is of the problem you will use it with.

    Such a file loads as it is, but cannot show what equation, state, observables and Φ it is of, so resuming and
    merging refuse it. Afterwards they compare only its times, step, key and options. Nothing in it is lost.

    Args:
        path: the file. Any other of ro_jax's files is left as it is.

    Returns:
        Whether it was rewritten.

    Examples:
        >>> ro.save("phi.npz", ro.phi.Zero())
        >>> ro.migrate("phi.npz")
        False
    """
    if not any(name.endswith(UNKNOWN) for name in _archive.read(path)[1]):
        return False
    with held(path):
        header, arrays = _archive.read(path)
        arrays = {name.replace(UNKNOWN, VOUCHED): array for name, array in arrays.items()}
        _archive.write(path, header["kind"], header | {"version": _archive.FORMAT_VERSION}, arrays)
    return True
