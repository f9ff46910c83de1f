"""`AutoRecentred`, a normal guide in the coordinates that `MCMC` finds for a hierarchy."""
