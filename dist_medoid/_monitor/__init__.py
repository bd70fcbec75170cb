"""What is learned from the gradients: each step's outcome, and each chunk's health."""
