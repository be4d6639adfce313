"""Issuing the next forecast: where it starts, and what a duty forecaster should know about its data."""
