"""Groups with slopes of their own (ours), and the two models that have no group effects."""
