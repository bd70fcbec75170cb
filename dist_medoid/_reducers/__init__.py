"""What is done to the gradients: one kind of reducer for each family of rules."""
