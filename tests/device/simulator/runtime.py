"""`torch.sim`, which is to the simulated device what `torch.cuda` is to a GPU."""

import os
from contextlib import contextmanager
from types import SimpleNamespace

import torch

Event, Stream = torch.Event, torch.Stream
current_device = torch.accelerator.current_device_index
current_stream = torch.accelerator.current_stream
set_device = torch.accelerator.set_device_index
synchronize = torch.accelerator.synchronize


def is_available():
    return True


is_initialized = is_available


def _lazy_init():
    """Until it has called this, torch 2.9 takes the device for idle and never waits for it."""


def _is_in_bad_fork():
    return False


def device_count():
    return int(os.environ.get("SIM_DEVICES") or torch.ops.sim.device_count())


def _index(device):
    index = device if isinstance(device, int | None) else torch.device(device).index
    return current_device() if index is None else index


def device(device):
    return torch.accelerator.device_index(_index(device))


@contextmanager
def stream(stream):
    if stream is None:
        yield
        return
    with device(stream.device):
        before = current_stream()
        torch.accelerator.set_stream(stream)
        try:
            yield
        finally:
            torch.accelerator.set_stream(before)


def get_device_name(device=None):
    return "Simulated device"


def get_device_properties(device=None):
    return SimpleNamespace(name=get_device_name(device), uuid=f"sim-{_index(device)}")


def get_amp_supported_dtype():
    return [torch.float16, torch.bfloat16]


def is_bf16_supported(including_emulation=True):
    return True


def _generator(device):
    return torch.ops.sim.default_generator(_index(device))


def manual_seed(seed):
    _generator(None).manual_seed(seed)


def manual_seed_all(seed):
    for index in range(device_count()):
        _generator(index).manual_seed(seed)


def get_rng_state(device=None):
    return _generator(device).get_state()


def set_rng_state(state, device=None):
    _generator(device).set_state(state)
