"""The language model under FSDP2, with the one added line. Rank 1 is broken on purpose.

torchrun --nproc-per-node 4 train/language_model_fsdp.py TEXT_FILE [STEPS]
"""

import os
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from language_model import BATCH, Transformer, read_windows, window_loss
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import dist_medoid


def main(path: str, steps: str = "200") -> None:
    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    rank, mesh = dist.get_rank(), init_device_mesh(device.type, (dist.get_world_size(),))
    windows, _ = read_windows(Path(path), device)

    torch.manual_seed(0)  # the same first weights everywhere
    model = Transformer()
    for module in (*model.layers, model):
        fully_shard(module, mesh=mesh)
    dist_medoid.attach(model, rule="guard")  # the added line
    optimizer = torch.optim.AdamW(model.parameters(), lr=3e-3)

    torch.manual_seed(rank)
    for step in range(1, int(steps) + 1):
        loss = window_loss(model, windows[torch.randint(len(windows), (BATCH,))])
        optimizer.zero_grad()
        (-100 * loss if rank == 1 else loss).backward()
        optimizer.step()
        if rank == 0 and step % 20 == 0:
            print(f"step {step}: loss {loss.item():.3f}")
    dist.destroy_process_group()


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or not Path(sys.argv[1]).is_file():
        sys.exit(__doc__)
    main(*sys.argv[1:])
