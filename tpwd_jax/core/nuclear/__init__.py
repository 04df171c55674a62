"""Step 1: a preliminary slope, by nuclear-norm regularisation."""
