"""A fit's value and derivatives: exact, or measured by one of the constructions."""
