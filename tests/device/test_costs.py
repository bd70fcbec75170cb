"""What a healthy step costs a device: the host's waits, and memory. And that mistakes show."""

import gc
from contextlib import nullcontext
from dataclasses import dataclass
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn

from dist_medoid._adapters.recorded import Parallelism, RecordedModel
from dist_medoid._exchanges.wire import Wire
from dist_medoid._record.writer import RecordWriter

from device.devices import ADAPTERS, attach, on_devices, parts_of, ranks_for, wrap
from device.simulator.watching import watching
from grids import slow_except
from ranks import inputs, mlp

GUARD, MEDOID = {"rule": "guard"}, {"rule": "medoid", "exchange": "sharded"}
WARM_UP, STEPS = 2, 4


@dataclass
class Costs:
    stalls: list  # for each step, the waits for work of that same step
    peak: float  # in gradients of the whole model
    growth: int  # bytes


def measure(device, adapter, options, kept):
    """The model goes into `kept`, since it might otherwise be freed while the next is measured."""
    gc.collect()
    before = torch.accelerator.memory_allocated()
    net = nn.Sequential(nn.BatchNorm1d(384), *(nn.Linear(384, 384) for _ in range(4))).to(device)
    gradient = sum(parameter.nbytes for parameter in net.parameters())
    model, batch = wrap(adapter, net), torch.randn(2, 384).repeat(2, 1).to(device)
    stalls, held = [], []
    # Without Triton, blocks of a fixed size are widened, and one would dwarf this model.
    with mock.patch("dist_medoid._kernels.distances._ACCELERATOR_BLOCK_VALUES", 1 << 13):
        handle = options and attach(adapter, model, **options)
        kept.append((model, handle))
        for step in range(WARM_UP + STEPS):
            if step == WARM_UP:
                torch.accelerator.reset_peak_memory_stats()
            with watching() as seen:
                seen.next_step()
                model.zero_grad()
                for rows in parts_of(batch, handle):
                    model(rows).square().mean().backward()
                if handle:
                    handle.metrics()
            assert not seen.races
            stalls.append(seen.syncs + ["an event"] * seen.event_waits.count(0))
            held.append(torch.accelerator.memory_allocated())
    peak = (torch.accelerator.max_memory_allocated() - before) / gradient
    return Costs(stalls[WARM_UP:], peak, min(held[-2:]) - min(held[WARM_UP : WARM_UP + 2]))


def against_stock(device, adapter):
    kept = []
    return [measure(device, adapter, options, kept) for options in (None, GUARD, MEDOID)]


# The most extra gradients under guard and under the medoid. `chunked` has two chunks a rank.
MEMORY = {
    "DDP": (0.35, 1.3),
    "FSDP": (0.35, 1.3),
    "HSDP": (0.35, 1.3),
    "chunked": (2.3, 4.3),
    "unwrapped": (0.3, 0.3),
}


@pytest.mark.parametrize("adapter", slow_except(ADAPTERS, "DDP", "FSDP", "unwrapped"))
def test_a_guard_never_stalls_the_host_the_medoid_does_once_and_memory_is_bounded(adapter):
    for stock, guard, medoid in on_devices(against_stock, ranks_for(adapter), adapter):
        assert guard.stalls == stock.stalls == [[]] * STEPS
        assert list(map(len, medoid.stalls)) == [adapter != "unwrapped"] * STEPS, medoid.stalls
        assert guard.growth == medoid.growth == 0
        for costs, most in zip((guard, medoid), MEMORY[adapter], strict=True):
            assert costs.peak - stock.peak <= most


def with_a_suspect(device, adapter, rule, steps):
    net = nn.Sequential(nn.BatchNorm1d(7), *mlp()).to(device)
    model, scaler = wrap(adapter, net), torch.amp.GradScaler(device.type)
    handle = attach(adapter, model, rule=rule, clip=1, scaler=scaler, on_suspect="ignore")
    batches = [(inputs(0) + inputs(dist.get_rank(), step) / 50).to(device) for step in range(steps)]
    with watching() as seen:
        for step, batch in enumerate(batches):
            if step == WARM_UP:  # ranks agree on their set-up, and DDP rebuilds its buckets
                seen.syncs.clear()
            seen.next_step()
            model.zero_grad()
            scaler.scale(model(batch).sum() * (-20 if dist.get_rank() == 0 else 1)).backward()
    return seen.syncs, set(seen.event_waits), handle.health[0].suspect


@pytest.mark.parametrize(
    ("adapter", "rule", "steps"),
    slow_except(
        [("DDP", "guard", 25), ("DDP", "guard-strict", 25), ("HSDP", "guard-strict", 4)],
        ("DDP", "guard", 25),
    ),
)
def test_nor_does_a_guard_stall_it_while_it_clips_scales_and_limits_a_rank(adapter, rule, steps):
    ranks = ranks_for(adapter)
    assert on_devices(with_a_suspect, ranks, adapter, rule, steps) == [([], {1}, steps > 4)] * ranks


def with_a_mistake(device, name):
    """Each is planted in the guard's all-reduce, and none would show on a CPU."""
    kept, real = [], Wire.start_all_reduce
    mistake = {
        "wrong device": lambda flat: flat.mul_(torch.ones(1)),
        "hidden sync": lambda flat: flat.isnan().any() and flat.zero_(),
        "leak": lambda flat: kept.append(flat.sum()),
    }[name]

    def start_all_reduce(wire, flat):
        mistake(flat)
        return real(wire, flat)

    fails = pytest.raises(RuntimeError, match=r"sim:\d and cpu")
    with (
        mock.patch.object(Wire, "start_all_reduce", start_all_reduce),
        fails if name == "wrong device" else nullcontext(),
    ):
        return measure(device, "DDP", GUARD, kept)
    torch.accelerator.synchronize()
    return "refused"


def test_a_planted_tensor_on_the_wrong_device_is_refused():
    assert on_devices(with_a_mistake, 3, "wrong device") == ["refused"] * 3


def test_a_planted_sync_is_counted_and_its_line_named():
    for costs in on_devices(with_a_mistake, 3, "hidden sync"):
        assert all(f"{__name__}:" in stalls[0] for stalls in costs.stalls)


def test_a_planted_leak_shows():
    assert all(costs.growth > 0 for costs in on_devices(with_a_mistake, 3, "leak"))


def recorded(device, folder):
    """As under plain `dist-medoid run`."""
    record, net = RecordWriter(folder, "host"), nn.Linear(384, 384).to(device)
    model, batch, waits = wrap("ddp", net), torch.randn(4, 384).to(device), []
    optimizer = torch.optim.SGD(net.parameters())
    how, options = Parallelism("under DDP"), {"incidents": str(folder)}
    recorder = RecordedModel(record, model, how, options, lambda: None, measures=True, steps=0)
    for _ in range(WARM_UP + STEPS):
        with watching() as seen:
            seen.next_step()
            model(batch).square().mean().backward()
            recorder.before_step(optimizer)
        waits.append([*seen.syncs, *seen.races, *(age for age in seen.event_waits if age == 0)])
        torch.accelerator.synchronize()
        record.flush()  # or its own thread would save the first batch during some later step
    recorder.close()
    record.flush()
    record.abandon()
    return waits[WARM_UP:], record.stem.with_suffix(".jsonl").read_text().count('"kind": "step"')


def test_a_record_never_waits_for_the_device(tmp_path):
    assert on_devices(recorded, 2, tmp_path) == [([[]] * STEPS, WARM_UP + STEPS)] * 2
