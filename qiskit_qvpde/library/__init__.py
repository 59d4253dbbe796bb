"""Gates and circuits."""
