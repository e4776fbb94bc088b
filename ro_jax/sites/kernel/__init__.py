"""Registers: the step of one group of channels, and the state vectors and matrix product states that it acts on."""
