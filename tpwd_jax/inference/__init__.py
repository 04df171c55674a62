"""From a point estimate to its covariance, its diagnostics and its warnings."""
