"""From data to an answer: `fit`, its `Posterior`, `compare`, and the likelihoods that they stand on."""
