"""Finds the pulses, jumps and singularities of the functions of time."""
