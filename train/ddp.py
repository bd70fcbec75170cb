"""A plain DDP loop with the one added line. Rank 0 is broken on purpose.

torchrun --nproc-per-node 4 train/ddp.py
"""

import os

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import dist_medoid


def main() -> None:
    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    rank = dist.get_rank()
    torch.manual_seed(rank)
    images, labels = (torch.tensor(array, device=device) for array in load_digits(return_X_y=True))
    images = images.float() / 16

    network = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    model = DistributedDataParallel(network.to(device))
    dist_medoid.attach(model)  # the added line
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-2)

    for _ in range(200):
        batch = torch.randint(1500, (64,), device=device)
        loss = nn.functional.cross_entropy(model(images[batch]), labels[batch])
        optimizer.zero_grad()
        (-10 * loss if rank == 0 else loss).backward()
        optimizer.step()

    if rank == 0:
        correct = network(images[1500:]).argmax(1) == labels[1500:]
        print(f"held-out accuracy {correct.float().mean():.1%}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
