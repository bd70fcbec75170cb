"""A stock DDP job that dies of one bad label. Nothing in it mentions dist_medoid.

dist-medoid run -- torchrun --standalone --nproc-per-node 2 train/demo_crash.py
"""

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset


def main() -> None:
    dist.init_process_group("gloo")
    torch.manual_seed(0)
    inputs = torch.randn(4096, 10)
    labels = inputs.argmax(1)
    labels[2345] = 10  # there are ten classes, from 0 to 9
    data = TensorDataset(inputs, labels)
    model = DistributedDataParallel(nn.Linear(10, 10))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    for x, y in DataLoader(data, 32, sampler=DistributedSampler(data, shuffle=False)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
