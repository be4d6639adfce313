"""Scoring a fitted model, writing its run folder, and the object that a workflow returns."""
