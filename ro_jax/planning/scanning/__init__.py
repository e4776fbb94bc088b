"""The search for pulses, jumps and singularities in the functions of time."""
