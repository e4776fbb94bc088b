"""Support for JAX's transformations: custom derivatives, and errors for derivatives that would be wrong."""
