"""Plots of the groups and of how they were found. Only these import matplotlib."""
