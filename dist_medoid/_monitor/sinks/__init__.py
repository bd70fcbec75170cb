"""The record of what went wrong: in memory, through `logging`, and in a folder."""
