"""From a measured record to its likelihood, and to the state given it."""
