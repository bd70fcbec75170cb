"""Where `sharded` overtakes `allgather`, which sets the limit that `auto` uses.

python -m benchmarks.speed.crossover        # or under torchrun
"""

import torch
import torch.distributed as dist

from benchmarks.harness import (
    ddp_step,
    is_rank,
    linear_stack,
    print_row,
    process_group,
    start_ranks,
)
from dist_medoid._app.doctor.timing import interleave


def main() -> None:
    if not is_rank():
        print_row("Ranks", "Gathered MiB", "`allgather` time over `sharded`'s")
        print_row("---", "---", "---")
        for ranks in [gpus] if (gpus := torch.cuda.device_count()) else (4, 8):
            start_ranks(ranks, [])
        return
    with process_group() as device:
        ranks = dist.get_world_size()
        for mebibytes in (0.25, 1, 2, 4, 8, 16, 64):
            width = int((mebibytes * 2**20 / 4 / ranks) ** 0.5)
            inputs = torch.randn(4, width, device=device)
            rivals = {
                name: ddp_step(linear_stack(1, width), inputs, name)
                for name in ("allgather", "sharded")
            }
            seconds = interleave(rivals, 61, device)
            print_row(ranks, mebibytes, f"{seconds['allgather'] / seconds['sharded']:.2f}")


if __name__ == "__main__":
    main()
