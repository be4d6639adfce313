"""Step 5: a record for each station, joined across files."""
