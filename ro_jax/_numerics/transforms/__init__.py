"""Living under JAX's transformations: derivatives of our own, and the refusal of those that would be wrong."""
