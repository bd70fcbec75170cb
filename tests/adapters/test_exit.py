"""A thread that wants the GIL after the interpreter has begun to exit aborts the process."""

import atexit
import sys
import threading
from concurrent.futures import thread as pools
from unittest import mock

import torch
from torch.nn.parallel import DistributedDataParallel

import dist_medoid

from ranks import backward, inputs, mlp, on_ranks


def threads_after_training(rank):
    never = mock.patch.object(torch._C.Future, "then", side_effect=AssertionError("a callback"))
    with never:
        for rule in ("mean", "guard", "medoid"):
            model = DistributedDataParallel(mlp(), bucket_cap_mb=0.002)
            wire = dist_medoid.attach(model, rule)._monitor.wire
            for step in range(2):
                backward(model, inputs(rank, step))
                assert not wire._background
    others = set(threading.enumerate()) - {threading.main_thread()}
    assert others
    pools._python_exit()  # what Python does before it finalizes
    atexit._run_exitfuncs()
    return len(sys._current_frames()), any(thread.is_alive() for thread in others)


def test_no_callback_runs_on_gloos_threads_and_ours_end_before_the_interpreter():
    assert on_ranks(threads_after_training, 3, fresh=True) == [(1, False)] * 3
