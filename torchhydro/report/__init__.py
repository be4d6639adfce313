"""Presents results as terminal text, charts and HTML pages."""
