"""Passes over whole gradients. They know nothing of rules or ranks."""
