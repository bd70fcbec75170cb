"""Passes over whole gradients. They send nothing, and remember nothing."""
