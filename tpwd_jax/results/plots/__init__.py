"""The four plots, one a file. Importing this package imports matplotlib."""
