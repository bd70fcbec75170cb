"""Here, and not in the installed metadata, so that a checkout runs with no install."""

VERSION = "0.3.0"
