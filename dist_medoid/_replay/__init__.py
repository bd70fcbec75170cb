"""Replays: running a kept batch again on all ranks, to audit devices and to find causes."""
