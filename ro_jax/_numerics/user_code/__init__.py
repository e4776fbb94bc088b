"""Inspection of users' functions: what they compute, where they switch, and whether they accept arrays."""
