"""The built-in steppers on the whole space: jumps, diffusion, waiting times and reverse jumps."""
