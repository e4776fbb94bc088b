"""The solvers: weighted trajectories, reverse jumps and the density matrix."""
