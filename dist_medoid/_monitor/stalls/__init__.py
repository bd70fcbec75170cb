"""What a rank's watchdog thread knows: where its rank is, and what the others say of theirs."""
