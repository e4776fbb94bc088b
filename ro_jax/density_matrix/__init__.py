"""The solver for the density matrix itself."""
