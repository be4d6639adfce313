"""Results as charts, for a page or for matplotlib."""
