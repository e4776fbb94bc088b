"""Looking into users' functions: what they compute, where they switch, and whether they take arrays."""
