"""The restricted laws: drawing from them, their constant, and the diffuse density."""
