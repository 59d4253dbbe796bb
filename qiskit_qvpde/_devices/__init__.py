"""What runs circuits, and the journal of their jobs."""
