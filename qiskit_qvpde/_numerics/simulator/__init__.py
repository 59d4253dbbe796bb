"""Any circuit as elementary gates: its state, its derivatives, and its fit to given values."""
