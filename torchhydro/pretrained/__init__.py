"""The model that already knows rivers: its inputs, its network and its shipped weights."""
