"""Learning one model from many rivers."""
