"""Records as rows: splits, scaling, gaps and windows."""
