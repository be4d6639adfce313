"""Fitting. Only this package imports Lightning, and only when a model learns by descent."""
