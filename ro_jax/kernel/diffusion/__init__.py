"""The step of `ro.phi.Diffusive`."""
