"""A process's own record, which `dist-medoid run` reads from outside. It imports no torch.

A record is a few files that share a stem. Nothing in them is a sample, but for the batches that
`--incidents` asks for.
"""

import struct

FORMAT = 1
RECORDS = "records"  # in a folder of incidents. It has a folder for each start of a job

LINES = ".jsonl"  # JSON objects, each with a `kind`: see `_app/records/lines.py`
OLDER_LINES = ".older"  # what that file held before it last grew too large
MOST_LINE_BYTES = 4 << 20  # in each of those two
STATE = (
    ".state"  # `PROGRESS`, and then the process's last error, in room that is taken at the start
)
STATE_BYTES = 16 << 10
FAULT, TERM = ".fault", ".term"  # faulthandler's stacks, at a fatal signal and at SIGTERM
EXIT = ".exit"  # from its parent: the signals that it sent, and how the process ended

# The steps that have begun and ended, the phase, forwards, backwards, and the last input's shape.
PROGRESS = struct.Struct("<5q5q")
LOADING, BETWEEN, FORWARD, BACKWARD = range(4)
