"""Running many trajectories: statistics, chunks, devices, stopping, progress and checkpoints. Start at `sample.py`."""
