"""The log density of `inference.model` and its gradient, in one compiled call. Importing these needs Numba."""
