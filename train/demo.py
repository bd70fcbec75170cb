"""A healthy job, a broken rank, junk rows and a bad device, each in a plain DDP loop on CPUs.

torchrun --nproc-per-node 4 train/demo.py
"""

import logging
import shutil
from typing import Any

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

import dist_medoid

INCIDENTS = "runs/demo-incidents"
PIXELS, LABELS = map(torch.tensor, load_digits(return_X_y=True))
IMAGES = PIXELS.float().view(-1, 1, 8, 8) / 16


def train(trouble: str = "", **options: Any) -> tuple[Tensor, str, list[dist_medoid.Incident]]:
    """With no `options`, this is stock DDP. Gives the weights, the accuracy and the incidents."""
    rank, step = dist.get_rank(), 0
    torch.manual_seed(rank)
    network = nn.Sequential(nn.Flatten(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    if trouble == "bad device" and rank == 3:
        network[1].register_forward_hook(lambda _, _x, y: y * (1.0001 if step > 60 else 1))
    model = DistributedDataParallel(network)
    handle = dist_medoid.attach(model, **options, on_suspect="ignore") if options else None
    optimizer = torch.optim.SGD(model.parameters(), lr=0.2, momentum=0.8)
    for step in range(1, 101):
        chosen = torch.randint(1500, (32,))
        images = IMAGES[chosen]
        if trouble == "junk rows" and (step, rank) in [(40, 1), (85, 2)]:
            images[step % 32] = 255 * torch.rand(1, 8, 8)  # static, and never scaled down
        loss = nn.functional.cross_entropy(model(images), LABELS[chosen])
        optimizer.zero_grad()
        (-10 * loss if trouble == "broken rank" and rank == 0 else loss).backward()
        optimizer.step()
    accuracy = (network(IMAGES[1500:]).argmax(1) == LABELS[1500:]).float().mean()
    weights = nn.utils.parameters_to_vector(network.parameters())
    return weights, f"{accuracy:.0%}", handle.incidents if handle else []


def say(*lines: object) -> None:
    if dist.get_rank() == 0:
        print(*lines, sep="\n  ", end="\n\n", flush=True)


def main() -> None:
    logging.getLogger("dist_medoid").setLevel(logging.ERROR)  # the incidents are printed below
    shutil.rmtree(INCIDENTS, ignore_errors=True)
    dist.init_process_group("gloo")
    watchful = {"rule": "guard", "audit_every": 25, "incidents": INCIDENTS}

    (stock, accuracy, _), (ours, _, incidents) = train(), train(rule="guard", audit_every=25)
    say(
        f"A healthy job. Stock DDP reaches an accuracy of {accuracy}.",
        f"Under guard, the weights are the same bit for bit: {torch.equal(stock, ours)}.",
        f"Incidents: {len(incidents)}.",
    )
    say(
        "Rank 0's gradient is multiplied by -10.",
        f"Stock DDP: {train('broken rank')[1]}.",
        *(f"{rule}: {train('broken rank', rule=rule)[1]}." for rule in ("medoid", "guard")),
    )
    _, accuracy, incidents = train("junk rows", **watchful)
    say(
        "Row 8 of rank 1's batch is junk at step 40, and row 21 of rank 2's at step 85.",
        f"Stock DDP: {train('junk rows')[1]}. guard: {accuracy}.",
        *incidents,
    )
    _, _, incidents = train("bad device", **watchful)
    say("From step 61, rank 3's device is 0.01% wrong in one layer.", *incidents)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
