"""The ensemble of distinct states, with its reverse jumps."""
