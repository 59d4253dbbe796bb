"""Series, meshes, tensor trains and a simulator. Nothing here knows of problems or runs."""
