"""A model, not a measurement, of step time on 8 to 1,024 GPUs. Edit the constants for yours.

python -m benchmarks.speed.cost_model

Only the host's work is measured, by host.py. The launches are operations.py's.
"""

import math

import torch

from benchmarks.harness import print_row
from benchmarks.speed.host import decision_seconds, detectors_seconds, guard_seconds
from dist_medoid._exchanges.wire import MOST_RANKS_IN_A_RING

PARAMETERS, VALUE_BYTES = 1e9, 4
BUCKET_BYTES, FSDP_UNITS = 25 * 2**20, 32
FORWARD, BACKWARD = 0.25, 0.5  # seconds
GPUS_A_NODE = 8
NVLINK, NETWORK, MEMORY = 200e9, 25e9, 1500e9  # bytes a second, for each GPU
ARITHMETIC = 10e12  # float32 instructions a second
LAUNCH = 8e-6  # seconds an operation
# NCCL's own estimates, in seconds: a start, a hop within a node, and a hop between nodes.
RING_LATENCIES, TREE_LATENCIES = (6.6e-6, 1.0e-6, 2.7e-6), (6.8e-6, 1.0e-6, 5e-6)
FIGURE_BYTES, BALLOT_BYTES = 24, 1300  # what a rank tells of a bucket, and of a step
LAUNCHES_A_BUCKET = {"guard": 7, "exact": 6}
CHUNKS_A_LAUNCH = 256  # with more, a guard's weights take two
LAUNCHES_A_STEP = {"guard": 59, "exact": 34}

GRADIENT = PARAMETERS * VALUE_BYTES
BUCKETS = GRADIENT / BUCKET_BYTES
RING = min(NVLINK, GPUS_A_NODE * NETWORK)  # rings cross each node's edge once, on all its ports
READ = GRADIENT / MEMORY


def ring_latency(gpus: int) -> float:
    """Of an all-gather or a reduce-scatter, which pass through every rank."""
    (start, within, between), nodes = RING_LATENCIES, math.ceil(gpus / GPUS_A_NODE)
    return start + (gpus - nodes) * within + (nodes - 1) * between


def tree_latency(gpus: int) -> float:
    """Of an all-reduce."""
    (start, within, between), nodes = TREE_LATENCIES, math.ceil(gpus / GPUS_A_NODE)
    return start + 2 * ((gpus / nodes - 1) * within + math.log2(nodes) * between)


def figures_seconds(gpus: int, size: int) -> float:
    """For every rank to get `size` bytes from each, as `Wire.gather_everywhere` does it."""
    if gpus <= MOST_RANKS_IN_A_RING:
        return ring_latency(gpus) + gpus * size / NETWORK
    return LAUNCH + tree_latency(gpus) + 2 * gpus * size / NETWORK


def step_seconds(method: str, gpus: int, chunks: int, *, fsdp: bool) -> float:
    """Our passes, launches and host's work compete with backward, so none counts as hidden."""
    parts, ring = FSDP_UNITS if fsdp else BUCKETS, ring_latency(gpus)
    half_all_reduce = GRADIENT * (gpus - 1) / gpus / RING
    all_gather = half_all_reduce + parts * ring
    # FSDP gathers the weights during backward, which costs as much as its reduce-scatter.
    hidden = 2 * all_gather if fsdp else 2 * half_all_reduce + parts * tree_latency(gpus)
    kind, exposed = "guard" if method.startswith("guard") else "exact", 0.0
    a_bucket = LAUNCHES_A_BUCKET[kind] + (kind == "guard" and chunks > CHUNKS_A_LAUNCH)
    launches = LAUNCH * (a_bucket * parts + LAUNCHES_A_STEP[kind])
    # The squares and the packed go to the root, and its decision comes back.
    decision = 3 * ring + decision_seconds(chunks) + detectors_seconds(chunks)
    # A tile of 4 rows meets every other, and a pair of values takes two instructions.
    distances = max(READ, chunks**2 * PARAMETERS / gpus / ARITHMETIC) + READ * (chunks < gpus)
    across_nodes = GRADIENT * max(gpus - GPUS_A_NODE, 0) / gpus / NETWORK
    all_to_all = max(across_nodes, GRADIENT / NVLINK) + parts * ring
    sketching = READ + 16 * PARAMETERS / MEMORY

    if kind == "guard":  # one read for the norm, and a read and a write to weigh
        host = guard_seconds(chunks, math.ceil(parts)) + detectors_seconds(chunks)
        gather = figures_seconds(gpus, FIGURE_BYTES)
        beside_backward = (parts - 1) * gather * (method == "guard")
        hidden += beside_backward
        gathers = parts * gather - beside_backward + figures_seconds(gpus, BALLOT_BYTES)
        exposed = 3 * READ + launches + gathers + host
    elif method == "sharded" and fsdp:  # the result stays sharded, so nothing is passed round
        hidden, exposed = all_gather + all_to_all, distances + launches + decision
    elif method == "sharded":  # passed round, and copied out of the aligned buffer
        hidden, exposed = all_to_all, distances + launches + decision + all_gather + 2 * READ
    elif method == "allgather":
        hidden, exposed = gpus * half_all_reduce + parts * ring, distances + launches + decision
    elif method == "sketch" and fsdp:
        exposed = sketching + 2 * READ + launches + (parts + 1) * decision
    elif method == "sketch":  # each bucket is broadcast round the ring
        hidden, exposed = 0, sketching + launches + decision + all_gather
    return FORWARD + max(BACKWARD, hidden) + exposed


def main() -> None:
    torch.set_num_threads(1)
    sizes = (8, 32, 128, 1024)
    print_row("Against stock", *(f"{gpus:,} GPUs" for gpus in sizes))
    print_row(*["---"] * (len(sizes) + 1))
    for fsdp, method, chunks in [
        (False, "guard", None),
        (False, "guard, if no gather overlaps", None),
        (False, "allgather", None),
        (False, "sharded", None),
        (False, "sharded", 8),
        (False, "sketch", None),
        (True, "guard", None),
        (True, "sharded", None),
        (True, "sharded", 8),
        (True, "sketch", 8),
    ]:
        ratios = (
            step_seconds(method, gpus, chunks or gpus, fsdp=fsdp)
            / step_seconds("stock", gpus, gpus, fsdp=fsdp)
            for gpus in sizes
        )
        name = f"{'FSDP2' if fsdp else 'DDP'}, `{method}`" + (
            f", `chunks={chunks}`" if chunks else ""
        )
        print_row(name, *(f"{ratio:.2f}x" for ratio in ratios))


if __name__ == "__main__":
    main()
