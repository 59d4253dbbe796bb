"""Matrix-product states as staircases of rotations and CX: from cores to angles, and back."""
