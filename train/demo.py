"""A healthy job, a broken rank, junk rows, a divergence and a bad device, in a DDP loop on CPUs.

torchrun --nproc-per-node 4 train/demo.py
"""

import logging
import shutil
import warnings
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


def worn_addmm(bias: Tensor, inputs: Tensor, weight: Tensor) -> Tensor:
    return torch.addmm(bias, inputs, weight, out=inputs.new_empty(0)).mul_(1.0001)


def train(
    trouble: str = "", steps: int = 100, **options: Any
) -> tuple[Tensor, str, list[dist_medoid.Incident]]:
    """With no `options`, this is stock DDP. Gives the weights, the accuracy and the incidents."""
    rank = dist.get_rank()
    torch.manual_seed(rank)
    network = nn.Sequential(nn.Flatten(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    kernels = torch.library.Library("aten", "IMPL")  # which last as long as this function
    model = DistributedDataParallel(network)
    handle = dist_medoid.attach(model, **options, on_suspect="ignore") if options else None
    optimizer = torch.optim.SGD(model.parameters(), lr=0.2, momentum=0.8)
    for step in range(1, steps + 1):
        if trouble == "divergence" and step == 45:
            optimizer.param_groups[0]["lr"] *= 100
        if trouble == "bad device" and (step, rank) == (31, 3):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                kernels.impl("addmm", worn_addmm, "CPU")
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
    watchful: dict[str, Any] = {"rule": "guard", "audit_every": 25, "incidents": INCIDENTS}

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
    _, _, incidents = train("divergence", 46, **watchful)
    say("At step 45, a mistake in the schedule multiplies the learning rate by 100.", *incidents)
    _, _, incidents = train("bad device", 50, **watchful)
    say("From step 31, rank 3's device gets its matrix products 0.01% wrong.", *incidents)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
