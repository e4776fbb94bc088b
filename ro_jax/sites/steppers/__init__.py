"""The steppers that go site by site: on a state vector, with jumps or diffusion, and on a matrix product state."""
