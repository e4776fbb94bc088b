"""The rate operator, the stepper and the loss. Every solver of trajectories, and `learn`, is built on these."""
