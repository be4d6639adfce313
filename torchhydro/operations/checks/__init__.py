"""Checks of the latest data against what is usual for the river."""
