"""On a device, jobs that reduce by themselves: by hand, and under DeepSpeed."""

import math

import pytest
import torch

from dist_medoid import attach

import reducing
from device.devices import each_kind, on_devices, requires, watching
from engines import RANKS, SET_UPS, Job


def waits_and_races_in(steps):
    with watching() as seen:
        steps()
    return {*seen.syncs, *seen.races}


def by_hand(device):
    kind = type("OnTheDevice", (reducing.ByHand,), {"device": device})
    stock, job = kind().run(8, 8), kind()
    handle = attach(job.model, watch_only=True)
    job.run(3)
    waits = waits_and_races_in(lambda: job.run(5, 8))
    assert job.result()[0][0] == stock.result()[0][0]
    return waits, [(i.step, i.rank) for i in handle.incidents]


@each_kind
def test_watching_any_model_takes_no_wait(kind):
    assert on_devices(by_hand, RANKS, kind=kind) == [(set(), [(8, 1)])] * RANKS


def give_deepspeed_the_simulator():
    from deepspeed.accelerator import get_accelerator

    def name(index=None):
        return "sim" if index is None else f"sim:{index}"

    accelerator = get_accelerator()
    accelerator.__class__ = type(
        "Sim", (type(accelerator),), {"Stream": torch.Stream, "Event": torch.Event}
    )
    of_a_cpu = ("is_synchronized_device", "resolves_data_dependency", "handles_memory_backpressure")
    same = (
        "set_device",
        "current_device",
        "device_count",
        "synchronize",
        "stream",
        "current_stream",
    )
    vars(accelerator).update(
        {method: lambda: False for method in of_a_cpu},
        **{method: getattr(torch.sim, method) for method in same},
        _communication_backend_name="simccl",
        default_stream=torch.sim.current_stream,
        device_name=name,
        current_device_name=lambda: name(torch.sim.current_device()),
        on_accelerator=lambda tensor: tensor.device.type == "sim",
    )


def under_deepspeed(device, name):
    def spoil(step, rank, x, _y):
        x[0, 0] *= math.nan if (step, rank) == (6, 1) else 1

    if device.type == "sim":
        give_deepspeed_the_simulator()
    with watching():  # DeepSpeed's own waits and races are not ours to fail on
        stock, job = (Job(SET_UPS[name], o, spoil).run(3) for o in (None, {"rule": "guard"}))
        assert job.engine.device.type == device.type
        assert job.outputs() == stock.outputs()
        its_own = waits_and_races_in(lambda: stock.run(2))
        added = waits_and_races_in(lambda: job.run(3)) - its_own
        return added, job.handle.last.non_finite, job.error() < 2


@requires("deepspeed")
@pytest.mark.parametrize("name", ["0", "1, overlapped", "2", "3"])
@each_kind
@pytest.mark.slow
def test_a_guard_under_deepspeed_adds_no_wait_and_no_race(kind, name):
    assert on_devices(under_deepspeed, RANKS, name, kind=kind) == [(set(), (1,), True)] * RANKS
