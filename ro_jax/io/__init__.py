"""Stored Φs, fits and runs."""
