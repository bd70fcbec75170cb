"""A model, not a measurement, of step time on 8 to 1,024 GPUs. Edit the constants for yours.

python benchmarks/cost_model.py
"""

import math

from harness import print_row

PARAMETERS, VALUE_BYTES = 1e9, 4
FORWARD, BACKWARD = 0.25, 0.5  # seconds
GPUS_A_NODE = 8
NVLINK, NETWORK, MEMORY = 200e9, 25e9, 1500e9  # bytes a second, for each GPU
LATENCY = 10e-6  # seconds a hop
HOST_SECONDS_A_PAIR = 20e-9  # to decide

GRADIENT = PARAMETERS * VALUE_BYTES
RING = min(NVLINK, GPUS_A_NODE * NETWORK)  # rings cross each node's edge once, on all its ports


def step_seconds(exchange: str, gpus: int, chunks: int) -> float:
    hops = math.log2(gpus) * LATENCY
    half_all_reduce = GRADIENT * (gpus - 1) / gpus / RING + hops
    if exchange == "stock":
        return FORWARD + max(BACKWARD, 2 * half_all_reduce)

    decision = 2 * hops + HOST_SECONDS_A_PAIR * chunks**2
    # Each pair of float64 slices is read once. This competes with backward, so it is not hidden.
    distances = (GRADIENT + 8 * chunks * (chunks - 1) * PARAMETERS / gpus) / MEMORY
    if exchange == "sharded":
        across_nodes = GRADIENT * max(gpus - GPUS_A_NODE, 0) / gpus / NETWORK
        hidden = max(across_nodes, GRADIENT / NVLINK) + hops
        exposed = distances + half_all_reduce
    elif exchange == "allgather":
        hidden, exposed = GRADIENT * (gpus - 1) / RING + hops, distances
    else:
        sketching = (GRADIENT + 16 * PARAMETERS + 8 * 4096 * chunks**2) / MEMORY
        hidden, exposed = 0, sketching + GRADIENT / RING + hops
    return FORWARD + max(BACKWARD, hidden) + decision + exposed


def main() -> None:
    print_row("GPUs", "`allgather`", "`sharded`", "`sharded`, `chunks=8`", "`sketch`")
    print_row(*["---"] * 5)
    for gpus in (8, 32, 128, 1024):
        set_ups = [("allgather", gpus), ("sharded", gpus), ("sharded", 8), ("sketch", gpus)]
        stock = step_seconds("stock", gpus, gpus)
        print_row(gpus, *(f"{step_seconds(name, gpus, m) / stock:.2f}x" for name, m in set_ups))


if __name__ == "__main__":
    main()
