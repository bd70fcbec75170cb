"""The handle, the options, and one step's course, whichever door the gradients came through."""
