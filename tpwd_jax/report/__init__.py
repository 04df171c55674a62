"""What all results share: their base class, summaries, tables, plots' styles and storage."""
