"""Whether the ranks still hold the same weights, and making them do so again."""
