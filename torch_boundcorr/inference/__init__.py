"""The model of `fit`, how it is sampled, and the `Posterior` that results."""
