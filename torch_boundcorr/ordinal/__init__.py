"""Ordinal answers as normal scores that are cut at cutpoints. Both `fit` and users' own models use them."""
