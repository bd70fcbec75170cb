"""The trainer: one run, on however many ranks it was started."""
