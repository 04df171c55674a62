"""The rules for psi and the threshold, and what they read off the residuals."""
