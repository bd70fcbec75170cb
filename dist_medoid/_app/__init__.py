"""The command line and all that it runs. The library imports none of it."""
