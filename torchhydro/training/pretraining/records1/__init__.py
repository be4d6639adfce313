"""Pretraining of the records-1 family: made-up and real rivers at any step, of flow or stage."""
