"""Results in words: for the terminal, for CSV files, and the phrases that pages share."""
