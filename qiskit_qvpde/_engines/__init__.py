"""The ways to solve one fit or find one number, and the choice among them."""
