"""What is put into their ranks from outside, the same in stock and watched runs."""
