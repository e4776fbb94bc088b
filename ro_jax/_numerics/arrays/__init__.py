"""Arithmetic on arrays with the trajectories last, polynomials and random numbers."""
