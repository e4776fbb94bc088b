"""Objectives, and the optax loop that learns a Φ."""
