"""Ours: a slope that needs no exact groups, and the test of the grouped slope against it."""
