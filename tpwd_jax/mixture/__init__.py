"""Ours: a mixture of group paths, with its law of errors, EM, merging and assignment."""
