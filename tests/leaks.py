"""What one test would otherwise leave to the next, on a rank that both use."""

import logging
import os
import random
import signal
import sys
import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np
import torch
import torch._dynamo
from torch.distributed.tensor import DTensor


@contextmanager
def contained(environment, folder, path):
    """Starts from the caller's environment. After a failure the rank is not used again."""
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    sys.path[:] = path
    random.seed(int(environment["RANK"]))
    np.random.seed(0)
    torch.manual_seed(0)
    torch.set_num_threads(1)
    with warnings.catch_warnings(), _logging_restored(), _signals_restored(), _torch_restored():
        yield
        mock.patch.stopall()


@contextmanager
def _signals_restored():
    handlers = {number: signal.getsignal(number) for number in signal.valid_signals()}
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, ())
    yield
    signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
    for number, handler in handlers.items():
        if handler is not None and signal.getsignal(number) != handler:  # None: set from C
            signal.signal(number, handler)


@contextmanager
def _logging_restored():
    def loggers():
        ours = [name for name in logging.root.manager.loggerDict if name.startswith("dist_medoid")]
        return [logging.root, *map(logging.getLogger, ours)]

    before = {x: (x.level, x.propagate, x.disabled, x.handlers[:], x.filters[:]) for x in loggers()}
    yield
    for x in loggers():
        level, x.propagate, x.disabled, x.handlers, x.filters = before.get(
            x, (logging.NOTSET, True, False, [], [])
        )
        x.setLevel(level)
    logging.disable(logging.NOTSET)


@contextmanager
def _torch_restored():
    config = torch._dynamo.config.get_config_copy()
    yield
    torch.set_grad_enabled(True)
    torch.set_default_dtype(torch.float32)
    torch.set_anomaly_enabled(False)
    if torch.are_deterministic_algorithms_enabled():  # setting it imports the compiler
        torch.use_deterministic_algorithms(False)
    if torch._dynamo.utils.counters or torch._dynamo.convert_frame.input_codes.seen:
        torch._dynamo.reset()
        torch._dynamo.utils.counters.clear()
    for name, value in torch._dynamo.config.get_config_copy().items():
        if value != config[name]:
            setattr(torch._dynamo.config, name, config[name])
    # Equal meshes share its entries, which would hand a later test this one's dead groups.
    DTensor._op_dispatcher.sharding_propagator.propagate_op_sharding.cache.cache_clear()
    getattr(torch._C, "_clear_DTensor_sharding_propagator_cache", lambda: None)()
