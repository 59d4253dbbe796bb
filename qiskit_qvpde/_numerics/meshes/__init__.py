"""The points at which sums over a grid are taken: all of them, or as few as smoothness allows."""
