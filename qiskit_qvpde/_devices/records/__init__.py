"""The record of a run: every circuit with its label and counts, in plain files."""
