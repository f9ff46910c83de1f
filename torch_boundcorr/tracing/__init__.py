"""Make a Pyro program ready to compile, and hold what was compiled to Pyro's own results."""
