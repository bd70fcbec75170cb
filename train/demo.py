"""The medoid against SGD, on a linear regression whose targets have Cauchy noise.

python train/demo.py
"""

from typing import Any

import torch
from torch import nn
from torch.distributions import Cauchy

import dist_medoid

FEATURES, BATCH, STEPS, RATES = 16, 256, 300, (0.003, 0.01, 0.03)
TRUTH = torch.ones(FEATURES)


def batch() -> tuple[torch.Tensor, torch.Tensor]:
    inputs = torch.randn(BATCH, FEATURES)
    return inputs, (inputs @ TRUTH + Cauchy(0.0, 1.0).sample((BATCH,))).unsqueeze(1)


def train(rate: float, **options: Any) -> tuple[float, dist_medoid.Handle]:
    """Gives the weights' distance from the truth. Every call meets the same batches."""
    torch.manual_seed(0)
    model = nn.Linear(FEATURES, 1, bias=False)
    handle = dist_medoid.chunked(model, **options, on_suspect="ignore")
    optimizer = torch.optim.SGD(model.parameters(), rate)
    for _ in range(STEPS):
        for inputs, targets in handle.split(*batch()):
            nn.functional.mse_loss(model(inputs), targets).backward()
        optimizer.step()
    return (model.weight - TRUTH).norm().item(), handle


def main() -> None:
    torch.set_num_threads(1)  # more would only wait for each other, on so small a model
    methods: dict[str, dict[str, Any]] = {
        "SGD": {"chunks": 1, "rule": "mean"},
        "clipped SGD": {"chunks": 1, "rule": "mean", "clip": 5},
        "R-SGD-Mini, the medoid of 4 chunks": {"chunks": 4},
        "R-CSGD-Mini, the same with the clip": {"chunks": 4, "clip": 5},
    }
    print(f"Under Cauchy noise, the distance from the true weights after {STEPS} steps,")
    print("at the best of three learning rates:")
    for name, options in methods.items():
        distance, handle = min((train(rate, **options) for rate in RATES), key=lambda run: run[0])
        print(f"  {distance:5.2f}  {name}")
    print(f"The noise's tail index is {handle.tail_index:.1f}. Below 2, its variance is infinite.")


if __name__ == "__main__":
    main()
