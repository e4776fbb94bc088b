"""Functions of time, as users give them and as the solvers evaluate them."""
