"""A model written for other programs to run."""
