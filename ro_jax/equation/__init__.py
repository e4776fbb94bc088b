"""The master equation, its operators and time dependence, and the conversion of users' input."""
