"""Finding whom a job that has stopped is waiting for. Only `gather` imports torch by itself."""
