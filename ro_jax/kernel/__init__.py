"""The rate operator, its spectrum, the drift, the jump and the step. Pure JAX."""
