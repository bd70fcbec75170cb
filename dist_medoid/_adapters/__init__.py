"""The front doors: where the gradients come from."""
