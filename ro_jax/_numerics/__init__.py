"""JAX helpers with no physics in them."""
