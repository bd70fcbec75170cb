"""Adapters for training frameworks. Each needs its optional extra."""
