"""`unravel`, with weights or with reverse jumps, and the stepper and the rate operator for users' own loops."""
