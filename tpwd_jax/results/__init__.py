"""The result of a fit, with its summary, tables, plots and exports."""
