"""Series on a grid: their basis functions, and the angles that hold their coefficients."""
