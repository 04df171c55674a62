"""Grouped fixed effects with a common slope: the paper's model."""
