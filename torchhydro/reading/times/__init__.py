"""Step 3: a table's times, on a regular grid."""
