"""Equations, states and observables on sites."""
