"""Runs that outlast the equation's memory of its start: windows on the weights, and steady states."""
