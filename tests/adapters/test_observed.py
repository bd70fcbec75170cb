"""Any model can be watched, whoever reduces its gradients."""

import pickle
from unittest import mock

import pytest
import torch
import torch.distributed as dist

from dist_medoid import DriftWarning, attach
from dist_medoid._adapters import observed
from dist_medoid._app.incidents.contents import FolderContents

import reducing
from jobs import break_device
from ranks import on_ranks, own_gradient
from warning_filters import filtered

RANKS = 4
# With whether its batches can be replayed.
KINDS = {
    reducing.ByHand: True,
    reducing.InTheOptimizer: True,
    reducing.InHooks: True,
    reducing.UnevenParts: True,
    reducing.DdpWithItsOwnHook: True,
    reducing.DdpWithShardedState: True,
    reducing.FsdpOnTwoMeshes: False,
    reducing.Fsdp1: False,
    reducing.Fsdp1WithItsParameters: False,
}


def stock_and_watched(_rank, kind):
    stock, job = kind(), kind()
    with filtered("always") as said:
        handle = attach(job.model, watch_only=True, audit_every=4)
        assert repr(job.run(12, 12).result()) == repr(stock.run(12, 12).result())
    found = [(i.step, i.kind, i.rank, i.rows) for i in handle.incidents]
    return found, handle.coverage, [str(w.message) for w in said if "dist_medoid/" in w.filename]


@pytest.mark.parametrize("kind", KINDS)
def test_it_keeps_its_bits_and_a_spike_is_named(kind):
    found, coverage, said = on_ranks(stock_and_watched, RANKS, kind)[0]
    assert found == [(12, "limited", 1, (5,) * KINDS[kind])]
    assert coverage["audits"].startswith(
        "on, and all 3" if KINDS[kind] else "off: a wrapper inside"
    )
    assert len(said) == (0 if KINDS[kind] else 1)
    assert coverage["unreduced"] == "off: the job reduces its gradients out of our sight."
    for check in ("errors", "outliers", "divergence", "repeats", "stalls", "stragglers"):
        assert coverage[check].startswith("on"), coverage


def own_and_measured(_rank, kind):
    job, plain = kind(), reducing.ByHand()
    handle, x = attach(job.model, watch_only=True), torch.randn(32, 16) + dist.get_rank()
    job.model.eval()
    own = own_gradient(
        plain.net.double().eval(), lambda m: m(x.double()).square().mean().backward()
    )
    job.backward(x, 0)
    job.reduce()
    job.update()
    return float(own.norm()), handle.last.norms.tolist()


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind is not reducing.UnevenParts])
def test_it_measures_each_ranks_own_gradient(kind):
    own, measured = zip(*on_ranks(own_and_measured, RANKS, kind), strict=True)
    assert list(measured) == [pytest.approx(own, rel=1e-5)] * RANKS


def overflowing(_rank):
    stock, job = reducing.Scaled(), reducing.Scaled()
    handle = attach(job.model, watch_only=True, scaler=job.scaler)
    assert job.run(6).result() == stock.run(6).result()
    assert job.scaler.get_scale() < 2**24
    return handle.steps, handle.incidents, float(handle.last.norms.max()) < 5


def test_a_step_that_a_scaler_skips_is_a_step_and_no_incident():
    assert on_ranks(overflowing, RANKS) == [(6, [], True)] * RANKS


def with_faults(rank):
    job = reducing.InTheOptimizer()
    handle = attach(job.model, watch_only=True, audit_every=2)
    with break_device(job.net[3], "forward", 0.01 * (rank == 2)):
        job.run(2)
    job = reducing.ByHand()
    other = attach(job.model, watch_only=True)
    job.optimizers[0].param_groups[0]["lr"] *= 1 + (rank == 3)
    with filtered("ignore", category=DriftWarning):
        job.run(7)
    return [(i.kind, i.rank, i.cause) for i in (*handle.incidents, *other.incidents)]


def test_a_faulty_device_and_a_drift_are_named():
    expected = [("audit", 2, "device"), ("drift", 3, "unknown")]
    assert on_ranks(with_faults, RANKS) == [expected] * RANKS


def split(_rank):
    stock, job = reducing.TensorParallel(), reducing.TensorParallel()
    handle = attach(job.model, watch_only=True)
    assert job.run(15).result() == stock.run(15).result()
    return handle.incidents, [
        handle.coverage[check][:3] for check in ("drift", "repeats", "stalls")
    ]


def test_the_parts_of_one_model_are_not_taken_for_copies():
    assert on_ranks(split, RANKS) == [([], ["off", "off", "on,"])] * RANKS


def beside_it(rank):
    """One rank alone runs a backward, and steps an optimizer of another model."""
    handle = attach((job := reducing.ByHand()).model, watch_only=True)
    job.run(2)
    if rank == 0:
        job.backward(torch.randn(32, 16) / 10, 0)
        (probe := reducing.Wrapped()).run(3)
        assert probe.steps == 3
    job.run(2)
    pickled = pickle.dumps(job.model)
    assert b"dist_medoid" not in pickled
    pickle.loads(pickled)(torch.ones(1, 16)).sum().backward()
    return handle.steps


def test_what_one_rank_does_alone_hangs_nobody():
    assert on_ranks(beside_it, RANKS, timeout=100) == [4] * RANKS


class Skipping(reducing.ByHand):
    """Rank 2 skips some steps, as a loop that looks at its own loss does."""

    skipped = (5,)

    def update(self):
        is_in_vain = self.steps in self.skipped
        if not (is_in_vain and dist.get_rank() == 2):
            with mock.patch.object(observed, "LEAST_WAIT", 0.3 if is_in_vain else 100):
                super().update()


class OftenSkipping(Skipping):
    skipped = range(3, 20, 3)


def out_of_step(_rank, kind):
    stock, job = kind(), kind()
    handle = attach(job.model, watch_only=True)
    with filtered("always") as said:
        assert job.run(20, 20).result() == stock.run(20, 20).result()
    found = [(i.kind, i.rank, i.step if i.kind == "limited" else None) for i in handle.incidents]
    return found, [str(w.message) for w in said if w.category is UserWarning], handle.coverage


def test_a_rank_that_skips_a_step_hangs_nobody_and_is_found_to_drift():
    found, (said,), _ = on_ranks(out_of_step, RANKS, Skipping)[0]
    assert found == [("drift", 2, None), ("limited", 1, 20)]
    assert said.startswith("step 5 and the next were not watched")


def test_ranks_that_keep_falling_out_of_step_are_left_alone_and_told():
    _, (_, said), coverage = on_ranks(out_of_step, RANKS, OftenSkipping)[0]
    assert said.startswith("nothing is watched from here on, since the ranks no longer stepped")
    assert coverage["outliers"].startswith("off: after step 8, the ranks no longer stepped")


def stopping_at_the_clip(rank, folder):
    """In the first of many micro-batches, so that later ones must not push it out."""
    handle = attach((job := reducing.ByHand()).model, watch_only=True, incidents=folder)
    job.run(2)
    for part in range(8):
        x = torch.randn(32, 16)
        x[5] *= torch.nan if (part, rank) == (0, 1) else 1
        job.backward(x, 0)
    job.reduce()
    with pytest.raises(RuntimeError, match="non-finite"):
        torch.nn.utils.clip_grad_norm_(job.net.parameters(), 1, error_if_nonfinite=True)
    assert handle.incidents == []  # since a step may yet follow
    dist.barrier()
    if_killed = [
        (entry.step, entry.rank, entry.rows) for entry in FolderContents.read(folder).entries
    ]
    dist.barrier()
    handle.close()
    return if_killed


def test_a_nan_that_stops_the_job_before_its_step_is_named(tmp_path):
    ((step, rank, rows),), _ = on_ranks(stopping_at_the_clip, 2, tmp_path)
    assert step == 3
    assert rank == 1
    assert list(rows) == [5]
    (entry,) = FolderContents.read(tmp_path).entries
    assert "not finite, and no step followed. Cause: the data, row 5." in entry.text


def after_the_group(rank):
    handle = attach((job := reducing.ByHand()).model, watch_only=True)
    job.run(2)
    dist.barrier()
    dist.destroy_process_group()
    if rank == 0:
        job.reduce = lambda: None
        with pytest.warns(UserWarning, match="nothing is watched from here on"):
            job.run(3)
    return handle.steps


def test_one_rank_may_train_on_once_the_group_has_ended():
    assert on_ranks(after_the_group, 2) == [2, 2]


def with_no_optimizer(_rank):
    handle = attach((job := reducing.Wrapped()).model, watch_only=True)
    job.optimizers = []
    with filtered("always") as said:
        job.run(300)
    return [str(warning.message) for warning in said], handle.coverage["outliers"]


def test_it_says_so_if_no_optimizer_steps():
    (said,), coverage = on_ranks(with_no_optimizer, RANKS)[0]
    assert said.startswith("nothing is being watched")
    assert coverage == "on, but has had nothing to check yet."


def refusals(_rank):
    model = reducing.ByHand().model
    for reason, options in {
        "clip needs the reduced gradient": {"clip": 1.0},
        "on_drift='repair'": {"on_drift": "repair"},
        "unknown rule": {"rule": "gaurd"},
        "4 data-parallel ranks can't make 8 chunks": {"chunks": 8},
    }.items():
        with pytest.raises(ValueError, match=reason):
            attach(model, watch_only=True, **options)
    with pytest.raises(TypeError, match="watch_only=True takes any model"):
        attach(model, "guard")
    for attached in (model, reducing.Ddp().model):
        attach(attached, watch_only=True)
        with pytest.raises(ValueError, match="already"):
            attach(attached, watch_only=True)


def test_what_would_change_the_job_is_refused():
    on_ranks(refusals, RANKS)
