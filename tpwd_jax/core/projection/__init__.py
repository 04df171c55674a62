"""Step 3: least squares given the groups."""
