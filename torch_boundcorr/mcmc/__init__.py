"""`MCMC`: record a Pyro model's density, compile it, check it, and sample it."""
