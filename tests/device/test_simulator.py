"""The simulated device itself: it must object to what a GPU would, and compute what a CPU does."""

import copy
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn

from device.devices import count_syncs, on_devices
from device.simulator import build
from device.simulator.watching import memory_limit, watching
from ranks import flat_gradient, gather


def mixing_devices(device):
    ours, other = torch.ones(3, 3, device=device), torch.ones(3, 3, device="sim:1")
    for stranger in (torch.ones(3, 3), other):
        for mix in (torch.add, torch.mm, lambda *both: torch.cat(both)):
            with pytest.raises(RuntimeError, match=r"same device|on device"):
                mix(ours, stranger)
    with pytest.raises(RuntimeError, match="device type for generator"):
        torch.randn(3, device=device, generator=torch.Generator())
    assert (ours * torch.tensor(2.0))[torch.tensor([0])].tolist() == [[2, 2, 2]]


def syncing(device):
    values, host = torch.arange(4.0, device=device), torch.ones(4)
    waiting = [
        values.cpu,
        values.nonzero,
        values[0].item,
        lambda: host.to(device),
        lambda: values[values > 1],
        lambda: torch.tensor([1.0], device=device),
        torch.accelerator.synchronize,
    ]
    queued = [
        values.sort,
        lambda: host.to(device, non_blocking=True),
        lambda: values.to("cpu", non_blocking=True),
        lambda: torch.where(values > 1, values, 0),
    ]
    assert all(map(count_syncs, waiting))
    assert not any(map(count_syncs, queued))


def reading_a_copy_too_early(device):
    copied, done = torch.ones(2, device=device).to("cpu", non_blocking=True), torch.Event()
    done.record()
    assert copied.isnan().all()
    assert not done.query()
    done.synchronize()
    assert copied.tolist() == [1, 1]


def racing(device):
    def races(*, waits=True, is_kept=True):
        side, values = torch.Stream(), torch.ones(3, device=device)
        with watching() as seen:
            if waits:
                side.wait_stream(torch.accelerator.current_stream())
            with side:
                values.sum()
            if is_kept:
                values.record_stream(side)
            del values
            torch.zeros(3, device=device)
        return " ".join(seen.races)

    assert races() == ""
    assert "aten::sum did not wait for aten::fill_" in races(waits=False)
    assert "freed before its own stream had waited for aten::sum" in races(is_kept=False)
    values = torch.ones(3, device=device)
    with torch.Stream(), pytest.raises(RuntimeError, match="a race on sim"):
        values.sum()
    torch.accelerator.synchronize()


def timing(device):
    start, end = (torch.get_device_module(device).Event(enable_timing=True) for _ in range(2))
    start.record()
    time.sleep(0.01)
    torch.ones(3, device=device)
    end.record()
    with pytest.raises(RuntimeError, match="must be completed"):
        start.elapsed_time(end)
    end.synchronize()
    assert start.elapsed_time(end) == -end.elapsed_time(start) >= 10


def drawing(device):
    def draw():
        return [torch.rand(50, device=device).tolist(), nn.Dropout()(ones).tolist()]

    ones, runtime = torch.ones(50, device=device), torch.get_device_module(device)
    torch.manual_seed(1)
    host_state, state, first = torch.get_rng_state(), runtime.get_rng_state(device), draw()
    assert torch.equal(torch.get_rng_state(), host_state)
    assert torch.rand(50).tolist() != first[0] != draw()[0]
    runtime.set_rng_state(state, device)
    assert draw() == first
    own = torch.Generator(device).manual_seed(1)
    assert torch.rand(50, device=device, generator=own).tolist() == first[0]


def running_out_of_memory(device):
    before = torch.accelerator.memory_allocated()
    with memory_limit(before + 1000):
        held = torch.empty(200, device=device)
        assert torch.accelerator.memory_allocated() - before == 800
        with pytest.raises(torch.OutOfMemoryError):
            held.clone()
        del held
        torch.empty(250, device=device)


def casting(device):
    layer, values = nn.Linear(3, 3).to(device), torch.ones(2, 3, device=device)
    with torch.autocast(device.type, torch.float16):
        assert layer(values).dtype == torch.half
        assert layer(values).softmax(1).dtype == torch.float


def breaking_nccls_rules(device):
    dist.all_reduce(torch.ones(2, device=device))
    for wrong, complaint in [
        (torch.ones(2), "No backend type associated with device type cpu"),
        (torch.ones(2, device="sim:1"), "Duplicate GPU"),
        (torch.ones(4, device=device)[::2], "must be contiguous"),
        (torch.ones(2, device=device, dtype=torch.int16), "can't take Short"),
    ]:
        with pytest.raises(RuntimeError, match=complaint):
            dist.all_reduce(wrong)
    transfer = dist.all_reduce(values := torch.ones(2, device=device), async_op=True)
    with pytest.raises(RuntimeError, match="did not wait for c10d::allreduce_"):
        values.sum()
    transfer.wait()
    assert values.tolist() == [1, 1]


@pytest.mark.parametrize(
    "case",
    [
        mixing_devices,
        syncing,
        reading_a_copy_too_early,
        racing,
        timing,
        drawing,
        running_out_of_memory,
        casting,
        breaking_nccls_rules,
    ],
)
def test_it_behaves_as_a_gpu_in(case):
    on_devices(case, 1)


def normalizing_together(device):
    whole = nn.Sequential(nn.Conv2d(2, 3, 2), nn.BatchNorm2d(3), nn.Tanh())
    shared = nn.SyncBatchNorm.convert_sync_batchnorm(copy.deepcopy(whole)).to(device)
    images = torch.randn(3, 4, 2, 5, 5)
    whole(images.flatten(0, 1)).square().sum().backward()
    shared(images[dist.get_rank()].to(device)).square().sum().backward()
    summed = gather(flat_gradient(shared)).sum(0)
    torch.testing.assert_close(summed, flat_gradient(whole), rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(shared.cpu().state_dict(), whole.state_dict())


def test_its_sync_batch_norm_is_batch_norm_over_all_ranks():
    on_devices(normalizing_together, 3)


def test_two_builds_at_once_compile_once_and_a_failed_one_leaves_no_library(tmp_path):
    def slowly(_flags, target):
        target.write_text("half")
        if compiler.call_count == 1:
            raise OSError("the compiler died")
        time.sleep(0.2)
        target.write_text("whole")

    with (
        mock.patch.object(build, "CACHE", tmp_path),
        mock.patch.object(build, "_compile", side_effect=slowly) as compiler,
        ThreadPoolExecutor(2) as threads,
    ):
        with pytest.raises(OSError, match="died"):
            build.built()
        assert list(threads.map(lambda _: build.built().read_text(), range(2))) == ["whole"] * 2
    assert compiler.call_count == 2
