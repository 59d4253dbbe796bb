"""A run's states and known functions on a mesh, the choice of ansatz, and the read-in."""
