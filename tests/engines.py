"""A small job under the real DeepSpeed, on ranks that have run others before."""

from dataclasses import dataclass, field
from functools import cache, partial
from types import SimpleNamespace

import torch
import torch.distributed as dist
from torch import nn

import dist_medoid

from old_stacks import is_older
from warning_filters import filtered

RANKS = 3
BF16 = {"bf16": {"enabled": True}}
FP16 = {"fp16": {"enabled": True, "initial_scale_power": 8}}
OFFLOADED = {"offload_optimizer": {"device": "cpu"}}
SMALL_BUCKETS = {"reduce_bucket_size": 300}  # less than one of the weights

# A ZeRO stage, its other settings, and the rest of the config.
SET_UPS = {
    "0": (0, {}, {}),
    "0, bf16, accumulating": (0, {}, BF16 | {"gradient_accumulation_steps": 2}),
    "1": (1, {}, {}),
    "1, fp16, accumulating": (1, SMALL_BUCKETS, FP16 | {"gradient_accumulation_steps": 2}),
    "1, bf16 summed in fp32": (1, {}, BF16 | {"data_types": {"grad_accum_dtype": "fp32"}}),
    "1, overlapped": (1, SMALL_BUCKETS | {"overlap_comm": True}, {}),
    "2": (2, {}, {}),
    "2, fp16, accumulating": (2, SMALL_BUCKETS, FP16 | {"gradient_accumulation_steps": 2}),
    "2, not contiguous": (2, SMALL_BUCKETS | {"contiguous_gradients": False}, BF16),
    "2, offloaded": (2, OFFLOADED, {}),
    "3": (3, {}, {}),
    "3, offloaded": (3, OFFLOADED | {"offload_param": {"device": "cpu"}}, {}),
    "3, fp16, accumulating": (3, SMALL_BUCKETS, FP16 | {"gradient_accumulation_steps": 2}),
    "3, all-reduced": (3, SMALL_BUCKETS | {"reduce_scatter": False}, BF16),
}


def fresh_deepspeed():
    """It keeps the last process group. Its shared-memory extension takes a minute to build."""
    import deepspeed

    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
    deepspeed.accelerator.get_accelerator().is_fp16_supported = lambda: True  # slowly, on any CPU
    if is_older("deepspeed", "0.17"):
        mend_zero_3_on_gloo(deepspeed)
    if deepspeed.utils.groups._WORLD_GROUP not in dist.distributed_c10d._world.pg_map:
        deepspeed.comm.comm.cdb = deepspeed.utils.groups._WORLD_GROUP = None
    return deepspeed


@cache
def mend_zero_3_on_gloo(deepspeed):
    """Stock 0.16 reads padding that it never wrote, and waits only for the last of its gathers."""
    zeroing = SimpleNamespace(**vars(torch) | {"empty": torch.zeros})
    deepspeed.runtime.comm.coalesced_collectives.torch = zeroing
    deepspeed.runtime.zero.partition_parameters.torch = zeroing
    stock = (backend := deepspeed.comm.comm.TorchBackend).all_gather_into_tensor

    def gather(*args, **kwargs):
        if work := stock(*args, **kwargs):
            work.wait()
        return work

    backend.all_gather_into_tensor = gather


def config_of(stage, zero=(), rest=()):
    return {
        "train_micro_batch_size_per_gpu": 32,
        "zero_optimization": {"stage": stage, "reduce_bucket_size": 10_000, **dict(zero)},
        "zero_allow_untested_optimizer": True,
        "zero_force_ds_cpu_optimizer": False,
        "gradient_clipping": 0,
        **dict(rest),
    }


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(16, 24), nn.ReLU(), nn.Linear(24, 4))


def batch(step, rank):
    x = torch.randn(32, 16, generator=torch.Generator().manual_seed(100 * step + rank))
    return x, x[:, :4].clone()


def engine_for(net, stage, zero=(), rest=()):
    deepspeed = fresh_deepspeed()
    net.to(deepspeed.get_accelerator().current_device_name())
    optimizer = torch.optim.SGD(net.parameters(), 0.1, momentum=0.1)
    config = config_of(stage, zero, rest)
    return deepspeed.initialize(model=net, optimizer=optimizer, config=config)[0]


@dataclass
class Job:
    """`spoil(step, rank, x, y)` may change a batch in place. A step here is a micro-batch."""

    set_up: tuple
    options: dict | None = None
    spoil: object = None
    build: object = network
    steps: int = 0
    said: list = field(default_factory=list)

    def __post_init__(self):
        self.engine = engine_for(self.build(), *self.set_up)
        self.dtype = next(self.engine.parameters()).dtype
        self.to_model = partial(torch.Tensor.to, device=self.engine.device, non_blocking=True)
        self.handle = self.options and dist_medoid.attach(self.engine, **self.options)

    def run(self, steps):
        with filtered("always") as said:
            for _ in range(steps):
                self.steps += 1
                x, y = batch(self.steps, dist.get_rank())
                if self.spoil:
                    self.spoil(self.steps, dist.get_rank(), x, y)
                outputs = self.engine(self.to_model(x, dtype=self.dtype)).float()
                self.engine.backward((outputs - self.to_model(y)).square().mean())
                self.engine.step()
        self.said += [str(w.message) for w in said if "dist_medoid/" in w.filename]
        return self

    def outputs(self):
        with torch.no_grad():
            return (
                self.engine(self.to_model(batch(0, 0)[0], dtype=self.dtype)).cpu().double().tolist()
            )

    def error(self):
        return float((torch.tensor(self.outputs()) - batch(0, 0)[1]).square().mean())
