"""Counts (ours): a Poisson model with an effect for each unit, and a path for each group."""
