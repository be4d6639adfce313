"""The parts of a sweep. Nothing outside this package imports Optuna."""
