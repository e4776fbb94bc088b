"""Operators that are held as sums of terms on a few sites."""
