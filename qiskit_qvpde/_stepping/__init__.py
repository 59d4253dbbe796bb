"""Run the steps, and keep what they found."""
