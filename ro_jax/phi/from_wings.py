"""The Φs that a wing defines, and that users find in `ro.phi`."""

from .._wings import LocalNeural as LocalNeural
