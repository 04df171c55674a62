"""Splits, tests and intervals, for any estimator."""
