"""What the solvers return, with its statistics and its merging."""
