"""The pointwise construction: each circuit gives a product of two series at every point."""
