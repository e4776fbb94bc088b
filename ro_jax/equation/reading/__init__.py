"""Reads what users pass: arrays, functions, and the objects of QuTiP and dynamiqs."""
