"""Steps that only a recorded model calls. Importing these needs Numba."""
