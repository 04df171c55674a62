"""Weighted least squares with fixed effects and instruments, and its covariance."""
