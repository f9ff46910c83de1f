"""`compare`: the regions that hypotheses allow, their masses, and the evidence for a model."""
