"""Run by each process that a test starts. Collecting garbage is a quarter of torch's import."""

import atexit
import gc
import os

USUAL = gc.get_threshold()


def collect_only_new_objects():
    gc.freeze()  # after a fork, a pass over the old ones would also copy their pages
    gc.set_threshold(*USUAL)


gc.set_threshold(100_000)
os.register_at_fork(after_in_child=collect_only_new_objects)
atexit.register(gc.freeze)  # or the last collections take a second
