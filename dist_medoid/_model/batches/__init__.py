"""Keeping the batches that a model is called with, and knowing their rows and samples."""
