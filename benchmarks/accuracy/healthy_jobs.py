"""What each rule costs jobs that have no fault, but whose chunks are unlike each other.

python -m benchmarks.accuracy.healthy_jobs [RULE ...]
"""

import argparse
import statistics
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

import dist_medoid
from benchmarks.harness import mean_and_spread, print_row

CHUNKS = 4
RULES = ("mean", "guard", "guard-strict", "medoid", "inlier-mean")


@dataclass
class Job:
    model: nn.Module
    loss: Callable[[int], Tensor]  # of a fresh batch of this chunk
    score: Callable[[], Tensor]
    learning_rate: float
    steps: int
    rival: "Job | None" = None  # trained in turn with this one, as in a GAN


def rare_class(share: float = 0.01) -> Job:
    """The recall, in percent, of a class that is shifted by 1 in each of 16 features."""
    model = nn.Sequential(nn.Linear(16, 32), nn.ReLU(), nn.Linear(32, 1))

    def loss(_chunk: int) -> Tensor:
        labels = (torch.rand(16, 1) < share).float()
        logits = model(torch.randn(16, 16) + labels)
        return functional.binary_cross_entropy_with_logits(logits, labels)

    def recall() -> Tensor:
        return 100 * torch.gt(model(torch.randn(4000, 16) + 1), 0).float().mean()

    return Job(model, loss, recall, 3e-3, 800)


def sparse_rewards() -> Job:
    """The chance, in percent, of the 1 right answer in 32. Equal rewards give no gradient."""
    model, prompts = nn.Linear(8, 32), torch.eye(8)

    def loss(_chunk: int) -> Tensor:
        prompt = int(torch.randint(8, ()))
        log_chances: Tensor = model(prompts[prompt]).log_softmax(0)
        answers = torch.multinomial(log_chances.exp(), 4, replacement=True)
        rewards = (answers == prompt).float()
        advantages = (rewards - rewards.mean()) / (rewards.std() + 1e-4)
        return -(advantages * log_chances[answers]).mean()

    return Job(model, loss, lambda: 100 * model(prompts).softmax(1).diag().mean(), 0.03, 500)


def unequal_tokens() -> Job:
    """The test loss, when every token weighs the same and the chunks hold 208, 16, 16 and 16."""
    model, successors = nn.Sequential(nn.Embedding(64, 16), nn.Linear(16, 64)), torch.randperm(64)

    def summed_loss(count: int) -> Tensor:
        tokens, noise = torch.randint(64, (2, count))
        targets = torch.where(torch.rand(count) < 0.2, noise, successors[tokens])
        return functional.cross_entropy(model(tokens), targets, reduction="sum")

    def loss(chunk: int) -> Tensor:
        return summed_loss(16 if chunk else 208) / 64

    return Job(model, loss, lambda: summed_loss(20_000) / 20_000, 1e-2, 200)


def own_classes() -> Job:
    """The accuracy, in percent, when chunk 0 alone holds 3 classes of 10, and no others."""
    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    centres = 0.4 * torch.randn(10, 64)

    def logits(labels: Tensor) -> Tensor:
        outputs: Tensor = model(centres[labels] + torch.randn(len(labels), 64))
        return outputs

    def loss(chunk: int) -> Tensor:
        labels = torch.randint(*((3, 10) if chunk else (0, 3)), (32,))
        return functional.cross_entropy(logits(labels), labels)

    def accuracy() -> Tensor:
        labels = torch.arange(5000) % 10
        return 100 * (logits(labels).argmax(1) == labels).float().mean()

    return Job(model, loss, accuracy, 3e-3, 300)


JOBS: dict[str, tuple[Callable[[], Job], str]] = {
    "A 1% class: recall, %": (rare_class, ".0f"),
    "A 0.5% class: recall, %": (lambda: rare_class(0.005), ".0f"),
    "Sparse rewards: reward, %": (sparse_rewards, ".0f"),
    "Unequal tokens: loss": (unequal_tokens, ".3f"),
    "Own classes: accuracy, %": (own_classes, ".1f"),
}


def run(
    build: Callable[[], Job], rule: str, seed: int, chunks: int = CHUNKS
) -> tuple[float, float]:
    """The job's score, and the percentage of its steps on which a guard limited a chunk."""
    torch.manual_seed(seed)
    job, changed = build(), []
    learners = [
        (
            each.loss,
            dist_medoid.chunked(each.model, chunks, rule, on_suspect="ignore"),
            torch.optim.Adam(each.model.parameters(), each.learning_rate),
        )
        for each in filter(None, (job, job.rival))
    ]
    for loss, handle, optimizer in learners * job.steps:
        for (chunk,) in handle.split(torch.arange(chunks)):
            loss(int(chunk)).backward()
        optimizer.step()
        changed.append(bool(handle.last and handle.last.limited))
    with torch.no_grad():
        return float(job.score()), 100 * statistics.fmean(changed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rules", nargs="*", default=RULES)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print_row("Rule", *JOBS)
    print_row(*["---"] * (len(JOBS) + 1))
    for rule in arguments.rules:
        cells = []
        for build, style in JOBS.values():
            cells.append(mean_and_spread([run(build, rule, s)[0] for s in arguments.seeds], style))
        print_row(f"`{rule}`", *cells)


if __name__ == "__main__":
    main()
