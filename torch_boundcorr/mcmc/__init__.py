"""`MCMC`: Pyro's interface to the compiled sampler, with its checks and its results."""
