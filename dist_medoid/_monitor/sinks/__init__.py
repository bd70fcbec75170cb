"""Where incidents go: into memory and the log, to a folder, and to the user's own hooks."""
