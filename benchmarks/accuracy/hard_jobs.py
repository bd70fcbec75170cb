"""Jobs that were made to break `guard`: healthy but strange, or with a fault in the loss.

python -m benchmarks.accuracy.hard_jobs [--chunks 2 4 8] [--jobs WORD ...]
"""

import argparse
import itertools
import statistics
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss, normalize, softplus

from benchmarks.accuracy.healthy_jobs import JOBS, Job, own_classes, rare_class, run
from benchmarks.harness import mean_and_spread, print_row


def mlp(*sizes: int) -> nn.Sequential:
    layers = [m for pair in itertools.pairwise(sizes) for m in (nn.Linear(*pair), nn.SiLU())]
    return nn.Sequential(*layers[:-1])


def ring(count: int) -> Tensor:
    """Points from 8 clusters on a circle."""
    angles = torch.randint(8, (count,)) * torch.pi / 4
    return 2 * torch.stack([angles.cos(), angles.sin()], 1) + 0.1 * torch.randn(count, 2)


def regression(
    spoil: Callable[[Tensor], Tensor] = torch.clone, model: nn.Module | None = None
) -> Job:
    """The test error. The labels' own noise accounts for 0.25 of it."""
    student, teacher = model or mlp(16, 64, 1), torch.randn(16, 4) / 4

    def batch(count: int) -> tuple[Tensor, Tensor]:
        x = torch.randn(count, 16)
        return student(x), (x @ teacher).tanh().sum(1, keepdim=True) + torch.randn(count, 1) / 2

    def loss(_chunk: int) -> Tensor:
        outputs, labels = batch(16)
        return mse_loss(outputs, spoil(labels))

    return Job(student, loss, lambda: mse_loss(*batch(20_000)), 3e-3, 600)


def wild_labels(deviations: float) -> Job:
    """1 label in 200 is off, which is in 8% of the chunks."""
    return regression(lambda y: y + deviations * y.std() * (torch.rand_like(y) < 0.005))


def changed_loss(job: Job, change: Callable[[Tensor, int, int], Tensor]) -> Job:
    """`change` gets the loss, the step and the chunk."""
    step = -1

    def loss(chunk: int) -> Tensor:
        nonlocal step
        step += chunk == 0
        return change(job.loss(chunk), step, chunk)

    return replace(job, loss=loss)


def lasting_jump() -> Job:
    return changed_loss(regression(), lambda loss, step, _: loss * (20 if step >= 300 else 1))


def lazy_penalty() -> Job:
    job = regression()

    def add(loss: Tensor, step: int, _chunk: int) -> Tensor:
        return loss + (step % 32 == 31) * sum(p.square().sum() for p in job.model.parameters())

    return changed_loss(job, add)


def large_batch() -> Job:
    """One chunk's loss is the mean of 16 batches. Its error is then low, and its gain high."""
    job = regression()

    def loss(chunk: int) -> Tensor:
        return torch.stack([job.loss(chunk) for _ in range(1 if chunk else 16)]).mean()

    return replace(job, loss=loss)


def negated_loss() -> Job:
    return changed_loss(regression(), lambda loss, _, chunk: loss * (1 if chunk else -10))


def spiking_loss() -> Job:
    return changed_loss(regression(), lambda loss, *_: loss * (1 + 999 * (torch.rand(()) < 0.01)))


def converged_rare_class() -> Job:
    """A 1% class, in a model that had learned it before the guard was attached."""
    job = rare_class()
    optimizer = torch.optim.Adam(job.model.parameters(), 1e-2)
    for _ in range(1500):
        optimizer.zero_grad()
        job.loss(0).backward()
        optimizer.step()
    return job


class Experts(nn.Module):
    """Each sample goes to one of 8."""

    def __init__(self) -> None:
        super().__init__()
        self.router = nn.Linear(16, 8)
        self.experts = nn.ModuleList(mlp(16, 16, 1) for _ in range(8))

    def forward(self, x: Tensor) -> Tensor:
        gates, picks = self.router(x).softmax(1).max(1)
        outputs = x.new_zeros(len(x), 1)
        for index in picks.unique().tolist():
            outputs[picks == index] = self.experts[index](x[picks == index])
        return outputs.mul(gates[:, None])


def diffusion() -> Job:
    """The test error of the predicted noise, when each chunk draws one level of noise."""
    model = mlp(3, 64, 64, 2)

    def loss(levels: Tensor) -> Tensor:
        noise = torch.randn(len(levels), 2)
        noisy = (1 - levels).sqrt() * ring(len(levels)) + levels.sqrt() * noise
        return mse_loss(model(torch.cat([noisy, 4 * levels], 1)), noise)

    def one_level(_chunk: int) -> Tensor:
        return loss(torch.rand(1).expand(16, 1))

    return Job(model, one_level, lambda: loss(torch.rand(20_000, 1)), 3e-3, 600)


def weighted_diffusion() -> Job:
    """The test error of the predicted point. The loss weights it by up to 10,000."""
    model, signals = mlp(3, 64, 64, 2), (1 - torch.linspace(1e-4, 0.02, 1000)).cumprod(0)

    def errors(count: int) -> tuple[Tensor, Tensor]:
        points, signal = ring(count), signals[torch.randint(1000, (count, 1))]
        noisy = signal.sqrt() * points + (1 - signal).sqrt() * torch.randn(count, 2)
        return (model(torch.cat([noisy, 4 * signal], 1)) - points).square(), signal / (1 - signal)

    return Job(
        model, lambda _: torch.mul(*errors(8)).mean(), lambda: errors(20_000)[0].mean(), 3e-3, 600
    )


def contrastive() -> Job:
    """How often, in percent, a view finds its twin among 256."""
    model = mlp(32, 64, 8)

    def similarities(count: int) -> Tensor:
        content = torch.randn(count, 8)
        views = (
            torch.cat([content + torch.randn(count, 8) / 5, torch.randn(count, 24)], 1)
            for _ in "ab"
        )
        first, second = [normalize(model(view)) for view in views]
        return torch.mm(first, second.T) / 0.05

    def score() -> Tensor:
        found = [similarities(256).argmax(1) == torch.arange(256) for _ in range(10)]
        return 100 * torch.cat(found).float().mean()

    return Job(model, lambda _: cross_entropy(similarities(16), torch.arange(16)), score, 3e-3, 400)


def gan() -> Job:
    """The distance from a real point to the nearest made one. The critic has a lazy R1 penalty."""
    maker, critic = mlp(8, 64, 64, 2), mlp(2, 64, 64, 1)

    def made(count: int) -> Tensor:
        points: Tensor = maker(torch.randn(count, 8))
        return points

    def critic_loss(_chunk: int) -> Tensor:
        return (softplus(-critic(ring(16))) + softplus(critic(made(16).detach()))).mean()

    def with_penalty(loss: Tensor, step: int, _chunk: int) -> Tensor:
        if step % 16:
            return loss
        real = ring(16).requires_grad_()
        (slopes,) = torch.autograd.grad(critic(real).sum(), real, create_graph=True)
        return loss + 16 * slopes.square().mean()

    def distance() -> Tensor:
        return torch.cdist(ring(2000), made(2000)).amin(1).mean()

    rival = changed_loss(Job(critic, critic_loss, distance, 2e-3, 0), with_penalty)
    return Job(maker, lambda _: softplus(-critic(made(16))).mean(), distance, 1e-3, 600, rival)


def lone_classes() -> Job:
    """Own classes, when the chunk that holds them also has 4 times the loss weight."""
    return changed_loss(own_classes(), lambda loss, _, chunk: loss * (1 if chunk else 4))


HEALTHY = JOBS | {
    "A 0.2% class: recall, %": (partial(rare_class, 0.002), ".0f"),
    "Regression: error": (regression, ".3f"),
    "The loss x 20 from halfway: error": (lasting_jump, ".3f"),
    "A penalty once in 32 steps: error": (lazy_penalty, ".3f"),
    "A chunk with 16 times the samples: error": (large_batch, ".3f"),
    "Experts: error": (lambda: regression(model=Experts()), ".3f"),
    "Diffusion: error": (diffusion, ".3f"),
    "Diffusion, weighted by signal over noise: error": (weighted_diffusion, ".3f"),
    "Contrastive: matches, %": (contrastive, ".1f"),
    "A GAN: distance": (gan, ".3f"),
    "Own classes, weighted x 4: accuracy, %": (lone_classes, ".1f"),
    "A 1% class, attached late: recall, %": (converged_rare_class, ".0f"),
}
FAULTY: dict[str, tuple[Callable[[], Job], str]] = {
    "Labels off by 30 deviations: error": (partial(wild_labels, 30), ".3f"),
    "Labels off by 1,000 deviations: error": (partial(wild_labels, 1000), ".3f"),
    "One chunk's loss x -10: error": (negated_loss, ".3f"),
    "1% of losses x 1,000: error": (spiking_loss, ".3f"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", default=[""], help="words from the jobs' names")
    parser.add_argument("--chunks", type=int, nargs="+", default=[4])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(3))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print_row("Job", "Chunks", "`mean`", "`guard`", "Steps changed")
    print_row(*["---"] * 5)
    for (name, (build, style)), chunks in itertools.product(
        (HEALTHY | FAULTY).items(), arguments.chunks
    ):
        if any(word in name for word in arguments.jobs):
            guarded = [run(build, "guard", seed, chunks) for seed in arguments.seeds]
            scores, changed = zip(*guarded, strict=True)
            stock = [run(build, "mean", seed, chunks)[0] for seed in arguments.seeds]
            ours = "the same bits" if list(scores) == stock else mean_and_spread(scores, style)
            share = f"{statistics.fmean(changed):.2f}%"
            print_row(name, chunks, mean_and_spread(stock, style), ours, share)


if __name__ == "__main__":
    main()
