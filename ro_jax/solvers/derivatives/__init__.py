"""The derivatives that the jumps of a run cannot carry, and those that its results do not have."""
