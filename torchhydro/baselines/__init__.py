"""The classic reference models, behind the same interface as the heads."""
