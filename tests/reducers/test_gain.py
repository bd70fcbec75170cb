"""`guard` with the errors in view: against the float64 reference, and what it keeps and stops."""

import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel as DDP

import dist_medoid

import reference
from grids import slow_except
from ranks import flat_gradient, front_adapter, gpu_path_if, on_ranks
from warning_filters import filtered

close = partial(torch.testing.assert_close, rtol=1e-4, atol=1e-6)


class Amplifier(nn.Module):
    """Its gradient is all but the last of the values that it is called with. That is its error."""

    def __init__(self, size=60):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(size, 1))

    def forward(self, given):
        return (given[None, :-1] / given[-1] @ self.weight).sum() * given[-1]


def follows_the_reference(rank, chunks, on_gpu):
    torch.manual_seed(0)
    guard, limited, spared = reference.Guard("guard"), 0, 0
    with gpu_path_if(on_gpu):
        handle, step = front_adapter(Amplifier(), chunks, chunks, rule="guard", on_suspect="ignore")
        for index in range(60):
            errors = (torch.randn(chunks, 1) * (0.1 if index < 40 else 1)).exp() / (1 + index / 9)
            gradients = torch.randn(chunks, 60) * errors / torch.randn(chunks, 1).abs() ** 0.5
            odd = index % chunks
            gradients[odd] *= {3: math.nan, 5: 0, 7: 6, 8: 1e9, 9: 40}.get(index % 11, 1)
            errors[odd] *= {1: 0.3, 7: 6, 9: 40}.get(index % 11, 1)
            result = step(torch.cat([gradients, errors], 1))
            close(result, guard(gradients, errors=errors))
            close(handle.last.errors, errors[:, 0].double())
            expected = {chunk: f for chunk, f in guard.factors.items() if f < 1}
            assert handle.last.limited == pytest.approx(expected, rel=1e-4)
            limited, spared = limited + len(expected), spared + (index % 11 == 7 and not expected)
    return limited, spared


@pytest.mark.parametrize(
    ("ranks", "chunks", "on_gpu"),
    slow_except([(2, 2, False), (3, 3, True), (2, 8, False)], (2, 2, False)),
)
def test_every_step_is_the_references(ranks, chunks, on_gpu):
    for limited, spared in on_ranks(follows_the_reference, ranks, chunks, on_gpu):
        assert limited > 10
        assert spared > 0


class TwoBuckets(Amplifier):
    """`chunked` makes a bucket for each dtype."""

    def __init__(self):
        super().__init__(30)
        self.later = nn.Parameter(torch.zeros(30, 1, dtype=torch.float64))

    def forward(self, given):
        weight = torch.cat([self.weight, self.later.float()])
        return (given[None, :-1] / given[-1] @ weight).sum() * given[-1]


def follows_the_reference_in_a_later_bucket(rank, on_gpu):
    torch.manual_seed(0)
    first, later, never_lenient = (reference.Guard("guard") for _ in range(3))
    spared = 0
    with gpu_path_if(on_gpu):
        handle, step = front_adapter(TwoBuckets(), 4, 4, rule="guard", on_suspect="ignore")
        for index in range(60):
            errors = (torch.randn(4, 1) / 10).exp()
            gradients = torch.randn(4, 60) * errors
            gradients[:, 30:] *= (torch.randn(4, 1) * (0.1 if index < 25 else 0.7)).exp()
            gradients[index % 4, :30] *= {1: 8}.get(index % 7, 1)
            gradients[index % 4, 30:] *= {1: 8, 3: 6, 4: 1.5, 5: 100}.get(index % 7, 1)
            errors[index % 4] *= {4: 0.4}.get(index % 7, 1)
            parts = gradients.split(30, 1)
            expected = [first(parts[0], errors=errors)]
            passed = [chunk for chunk, factor in first.factors.items() if factor == 1]
            expected.append(later(parts[1], errors=errors, passed=passed))
            close(step(torch.cat([gradients, errors], 1)), torch.cat(expected))
            never_lenient(parts[1], errors=errors)
            spared += never_lenient.factors != later.factors
    return spared, sum(chunk.limited for chunk in handle.health)


@pytest.mark.parametrize("on_gpu", [False, True])
def test_a_later_bucket_is_the_references(on_gpu):
    ((spared, limited),) = on_ranks(follows_the_reference_in_a_later_bucket, 1, on_gpu)
    assert spared > 3
    assert limited > 15


def flat_images(rank):
    """As in a ViT, a LayerNorm magnifies the gradient of the layer that made a small input."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(16, 16), nn.LayerNorm(16), nn.Linear(16, 64), nn.Linear(64, 10))
    nn.init.zeros_(model[0].bias)
    ddp = DDP(model, bucket_cap_mb=0.002)
    handle, changed = dist_medoid.attach(ddp, "guard", on_suspect="ignore"), 0
    torch.manual_seed(rank)

    def step(images):
        ddp.zero_grad()
        nn.functional.cross_entropy(ddp(images), torch.randint(10, (8,))).backward()
        return handle.last.limited

    for _ in range(200):
        changed += bool(step(torch.randn(8, 16) * torch.randn(8, 1).exp() ** 1.4))
    for parameter in model.parameters():
        parameter.register_hook(lambda gradient: gradient * (10 if rank == 1 else 1))
    return changed, step(torch.randn(8, 16) * torch.randn(8, 1).exp() ** 1.4)


@pytest.mark.slow
def test_flat_images_seldom_change_a_step_and_a_scaled_rank_is_still_stopped():
    changed, limited = on_ranks(flat_images, 4)[0]
    assert changed < 0.02 * 200
    assert limited.keys() == {1}
    assert limited[1] < 0.1


class Job:
    """Four chunks that share a signal. Their errors have fallen from 10 to 1, as in training."""

    def __init__(self, first_error=10, **options):
        self.model = Amplifier(300)
        self.handle = dist_medoid.chunked(
            self.model, 4, "guard", **{"on_suspect": "ignore"} | options
        )
        for error in [first_error] * 5 + [1] * 25:
            assert not self.step(errors=[error] * 4)

    def step(self, errors=(1, 1, 1, 1), gains=(1, 1, 1, 1)):
        """A negative error is a loss with its sign flipped."""
        errors = torch.tensor(errors)[:, None] * (1 + torch.rand(4, 1) / 10)
        self.gradients = (1 + torch.randn(4, 300)) * errors * torch.tensor(gains)[:, None]
        for (rows,) in self.handle.split(torch.cat([self.gradients, errors], 1)):
            self.model(rows[0]).backward()
        return self.handle.last.limited


def test_a_rare_class_passes_and_junk_of_its_size_does_not_however_often_it_comes():
    job = Job()
    for index in range(60):
        assert not job.step(errors=[1, 20, 1, 1])
        close(flat_gradient(job.model), job.gradients.double().mean(0))
        assert job.step(gains=torch.tensor([20, 1, 1, 1]).roll(index).tolist())[index % 4] < 1e-3


def test_a_wild_label_is_beyond_the_ceiling_even_if_most_chunks_have_one():
    job = Job(first_error=1)
    for _ in range(20):
        assert max(job.step(errors=[1e3, 1e3, 1, 1e3]).values()) < 1e-9
        assert job.step(errors=[1, 10, 1, 1])[1] < 1e-2
        assert not any(job.step() for _ in range(5))


def test_a_model_that_came_trained_keeps_its_rare_class():
    job = Job(first_error=1)
    spread = [
        (2 * torch.randn(4)).exp().tolist() for _ in range(40)
    ]  # as a classifier's errors are
    for errors in spread:
        job.step(errors)
    assert not job.step(errors=[1, 300, 1, 1])


def test_junk_of_ordinary_size_is_stopped_by_its_low_error_and_a_short_batch_is_not():
    job = Job()
    assert job.step(errors=[1, 0.3, 1, 1], gains=[1, 4, 1, 1])[1] == pytest.approx(1 / 16, rel=0.4)
    assert not job.step(errors=[1, 0.3, 1, 1])


def test_a_chunk_with_many_more_samples_is_let_be_while_its_gradient_is_the_smaller():
    job = Job()
    assert not any(job.step(errors=[1, 0.25, 1, 1], gains=[1, 3, 1, 1]) for _ in range(30))


def test_what_all_chunks_do_at_once_is_meant():
    job = Job()
    assert not job.step(gains=[30, 40, 50, 35])
    assert not any(job.step(errors=[500] * 4) for _ in range(30))


def test_a_limited_chunk_ends_within_twice_the_typical_norm():
    job = Job()
    typical = job.handle.last.norms.median().item()
    (factor,) = job.step(errors=[1, 20, 1, 1], gains=[1, 3.5, 1, 1]).values()
    assert factor * job.handle.last.norms[1].item() == pytest.approx(2 * typical, rel=0.15)


def test_a_chunk_with_a_negated_loss_loses_its_allowance_once_it_is_named():
    job = Job()
    limited = [job.step(errors=[1, 1, -10, 1]) for _ in range(20)]
    assert not any(limited[:15])
    assert "opposed" in job.handle.health[2].signs
    assert limited[-1][2] == pytest.approx((3 / 10) ** 4, rel=0.5)
    assert job.handle.last.weights[0] == pytest.approx(1 / (3 + limited[-1][2]))


def test_the_warning_counts_the_steps_on_which_a_suspects_data_was_lost():
    job = Job(on_suspect="warn")
    with pytest.warns(dist_medoid.SuspectRankWarning, match=r"(?s)the limit 1\d times.*loses such"):
        [job.step(errors=[1, 1000, 1, 1]) for _ in range(20)]


def test_a_chunk_that_only_agrees_less_keeps_its_allowance():
    job = Job()
    for _ in range(40):
        given = torch.cat([1 + torch.randn(4, 300), torch.ones(4, 1) + torch.rand(4, 1) / 10], 1)
        given[2, :-1] -= 0.6
        given[2] *= 8
        for (rows,) in job.handle.split(given):
            job.model(rows[0]).backward()
    assert {"larger", "opposed"} <= set(job.handle.health[2].signs)
    assert job.handle.health[2].limited == 0


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ({"errors": [1, 5, 1, 1]}, "explains that size, so look first at its data or its loss"),
        ({"errors": [1, 0.2, 1, 1]}, "explains that size"),
        ({"gains": [1, 5, 1, 1]}, "does not explain that size, so look first at its device"),
        ({"gains": [1, 2, 1, 1]}, "does not explain"),
    ],
)
def test_a_suspects_warning_says_whether_its_error_explains_its_size(fault, said):
    job = Job(on_suspect="warn")
    with filtered("always") as caught:
        for _ in range(17):
            job.step(**fault)
    (warning,) = caught
    assert "(chunk 1)" in str(warning.message)
    assert said in str(warning.message)


def test_an_error_that_is_the_same_on_all_chunks_is_ignored():
    """Then it is a loss for each sample that the model returns, and its rare class must pass."""
    model = nn.Linear(300, 1, bias=False)
    handle, limited = dist_medoid.chunked(model, 4, "guard", on_suspect="ignore"), []
    for _ in range(150):
        for (rows,) in handle.split(torch.randn(4, 300) * (1 + 29 * (torch.rand(4, 1) < 0.15))):
            model(rows).mean().backward()
        limited.append(handle.last.limited)
    assert handle.last.errors.tolist() == [1] * 4
    assert not any(limited[100:])
