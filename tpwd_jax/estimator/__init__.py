"""From a validated panel to a solution: options, rounds, refinement and subsampling."""
