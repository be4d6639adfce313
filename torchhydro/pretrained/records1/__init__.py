"""records-1: one network for flow or stage at any step, with any number of other gauges. See MODEL_CARD.md."""
