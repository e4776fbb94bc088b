"""Running a solver: the time loop, chunks, devices, stopping, progress and checkpoints."""
