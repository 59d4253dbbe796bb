"""The arithmetic of a matrix-product ansatz, which holds no value for every point."""
