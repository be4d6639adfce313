"""The things that forecast. A model has one, which may be a blend of others."""
