"""What the user states: grids, boundaries and equations. Nothing here knows Qiskit."""
