"""One step, whichever front door the gradients came through."""
