"""The optax loop that learns a Φ."""
