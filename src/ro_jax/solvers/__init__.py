"""Drivers: independent trajectories, the reverse-jump ensemble and the density matrix."""
