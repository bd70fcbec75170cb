"""What is learned from a job. It imports no reducer, and works without one."""
