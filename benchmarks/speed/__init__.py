"""What a step costs in time, traffic and memory."""
