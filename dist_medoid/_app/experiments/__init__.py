"""Experiments: comparisons of many runs, their reports, and the synthetic example."""
