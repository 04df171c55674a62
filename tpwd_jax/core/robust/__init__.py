"""Step 3 without exact groups (ours): factors come out too, and each term gets its instrument."""
