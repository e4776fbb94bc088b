"""From an equation to a grid of steps: scanning its functions, measuring its scales, choosing the steps."""
