"""Networks that have learnt from many rivers: a folder for each family, behind the interface in `family`."""
