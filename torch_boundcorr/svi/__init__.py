"""`SVI`: record one step of a guide's training, compile it, and check the trained guide."""
