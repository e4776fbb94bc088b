"""The one place where the device decides how a run is executed."""

from .._numerics.machine.platform import on_accelerator
from .accelerator import Accelerator
from .base import Execution
from .cpu import Cpu


def for_this_device(*, compiles_quickly: bool = False) -> Execution:
    return (Accelerator if on_accelerator() else Cpu)(compiles_quickly)
