"""Layers and a head put together from a config."""
