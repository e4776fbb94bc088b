"""Questions about an equation: physicality, divisibility, and the floor under any unraveling."""
