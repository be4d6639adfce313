"""rivers-1: daily flow up to ten days ahead. It is released, so what it computes must not change."""
