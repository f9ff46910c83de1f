"""What runs a user's own model: the compiler, NUTS on any density, and the recording of Pyro programs."""
