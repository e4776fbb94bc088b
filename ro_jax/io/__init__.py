"""Stored Φs, fits and runs."""

import lazy_loader

# The manual shows the paths of these modules, so they load on first use.
__getattr__ = lazy_loader.attach(__name__, ["study"])[0]
