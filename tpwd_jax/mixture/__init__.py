"""Ours: a mixture of group paths, with its error model, EM, merging and assignment."""
