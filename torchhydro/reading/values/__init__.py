"""Step 4: a table's numbers, and the columns that a user means."""
