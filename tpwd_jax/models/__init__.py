"""A folder a model, each with its options, fit, result, summary, warnings, plots and command."""
