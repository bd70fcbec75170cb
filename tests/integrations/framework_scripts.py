"""Each framework's documented lines, as a script that trains, saves at its end, and can resume."""

import importlib
import os
import zlib
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import torch
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader

import dist_medoid

SAMPLES = [{"x": torch.ones(8)}] * 1000


def ranks():
    return int(os.environ["WORLD_SIZE"])


class Centre(nn.Module):
    """Learns the samples' centre, which is 1. Rank 0 pushes it the other way."""

    def __init__(self):
        super().__init__()
        self.table = nn.Embedding.from_pretrained(torch.zeros(8, 1), freeze=False)

    def forward(self, x, labels=None):
        centre, rank = self.table(torch.arange(8)).T, int(os.environ["RANK"])
        # Noise that a resumed run repeats, wherever its loader starts.
        seed = zlib.crc32(centre.detach().numpy().tobytes()) + rank
        noise = torch.randn(8, generator=torch.Generator().manual_seed(seed)) / 20
        loss = (centre - x - noise).square().sum(1).mean()
        return {"loss": -100 * loss if rank == 0 and ranks() > 1 else loss}


class Wearing(nn.Module):
    """Healthy, with dropout, until rank 1's device goes slightly wrong at a certain weight."""

    def __init__(self):
        super().__init__()
        self.table = nn.Embedding.from_pretrained(torch.zeros(8, 1), freeze=False)
        self.table.register_forward_hook(self.wear)

    @staticmethod
    def wear(_table, _inputs, centre):
        return centre * (1.001 if os.environ["RANK"] == "1" and centre.mean() > 0.5 else 1)

    def forward(self, x, labels=None):
        centre = self.table(torch.arange(8)).T
        return {"loss": (centre - nn.functional.dropout(x, 0.1)).square().sum(1).mean()}


@dataclass
class Job:
    folder: Path  # its checkpoint is folder / f"checkpoint-{steps}"
    rule: str | None  # None leaves us out
    steps: int
    resume: Path | bool | None = None
    model: type = Centre
    options: dict = field(default_factory=dict)

    @property
    def checkpoint(self):
        self.folder.mkdir(parents=True, exist_ok=True)
        return self.folder / f"checkpoint-{self.steps}"


def sgd(model):
    """With momentum, since the frameworks can't load a stateless optimizer from one file."""
    return torch.optim.SGD(model.parameters(), 0.1, momentum=0.1)


def as_under_torchrun():
    os.environ.update(TORCHELASTIC_RUN_ID="test", GROUP_RANK="0")


class Trained:
    """A mixin for either package's LightningModule."""

    def forward(self, x):
        return self.inner(x)

    def training_step(self, batch):
        return self(**batch)["loss"]

    def configure_optimizers(self):
        return sgd(self)


def fit(lightning, strategy, module, job, **settings):
    as_under_torchrun()
    settings = (settings or {"barebones": True}) | {"max_steps": job.steps, "devices": ranks()}
    trainer = lightning.Trainer(strategy=strategy, accelerator="cpu", **settings)
    trainer.fit(module, DataLoader(SAMPLES, 4), ckpt_path=job.resume)
    trainer.save_checkpoint(job.checkpoint)


def with_lightning(job, package="lightning", **settings):
    lightning = importlib.import_module(package)

    from dist_medoid.integrations.lightning import MedoidStrategy

    module = type("Module", (Trained, lightning.LightningModule), {})()
    module.inner = job.model()
    strategy = MedoidStrategy(job.rule, bucket_cap_mb=1, **job.options) if job.rule else "ddp"
    fit(lightning, strategy, module, job, **settings)
    module.inner.strategy_class = type(strategy)
    return module.inner, getattr(strategy, "handle", None)


def with_model_parallel(job, *, one_file):
    import lightning
    from lightning.pytorch.strategies import ModelParallelStrategy

    class Module(Trained, lightning.LightningModule):
        def configure_model(self):
            self.inner = fully_shard(job.model(), mesh=self.device_mesh["data_parallel"])
            self.handle = job.rule and dist_medoid.attach(self, job.rule, **job.options)

    strategy = ModelParallelStrategy(ranks(), 1, save_distributed_checkpoint=not one_file)
    fit(lightning, strategy, module := Module(), job)
    return module.inner, module.handle


def take_steps(model, optimizer, backward, job):
    done = int(job.resume.name.rpartition("-")[2]) if job.resume else 0
    for _ in range(done, job.steps):
        optimizer.zero_grad()
        backward(model(torch.ones(4, 8))["loss"])
        optimizer.step()


def with_fabric(job, *, sharded=False, one_file=True):
    import lightning
    from lightning.fabric.strategies import ModelParallelStrategy

    def shard(model, mesh):
        return fully_shard(model, mesh=mesh["data_parallel"])

    as_under_torchrun()
    strategy = "ddp" if ranks() > 1 else "auto"
    if sharded:
        strategy = ModelParallelStrategy(shard, ranks(), 1, not one_file)
    fabric = lightning.Fabric(accelerator="cpu", strategy=strategy, devices=ranks())
    fabric.launch()
    model = fabric.setup(inner := job.model())
    optimizer = fabric.setup_optimizers(sgd(model))
    handle = job.rule and dist_medoid.attach(model, job.rule, **job.options)
    state = {"model": model, "optimizer": optimizer}
    if job.resume:
        assert not any("dist_medoid" in key for key in fabric.load(job.resume, state))
    take_steps(model, optimizer, fabric.backward, job)
    fabric.save(job.checkpoint, state)
    assert list(state) == ["model", "optimizer"]
    return inner, handle


def set_sharding(accelerator, state_dict_type):
    """On CPUs Accelerate falls back to DDP, so set what it would set on GPUs."""
    from accelerate import DistributedType, FullyShardedDataParallelPlugin, PartialState

    if state_dict_type:
        accelerator.state.distributed_type = PartialState().distributed_type = DistributedType.FSDP
        accelerator.state.fsdp_plugin = FullyShardedDataParallelPlugin(
            fsdp_version=2, cpu_ram_efficient_loading=False, state_dict_type=state_dict_type
        )


def forget_accelerate():
    from accelerate.state import AcceleratorState

    AcceleratorState._reset_state(reset_partial_state=True)


def with_accelerate(job, state_dict_type=None):
    from accelerate import Accelerator

    from dist_medoid.integrations.accelerate import keep_in_checkpoints

    forget_accelerate()
    accelerator, inner = Accelerator(cpu=True), job.model()
    set_sharding(accelerator, state_dict_type)
    model, optimizer = accelerator.prepare(inner, sgd(inner))
    options = job.options | {"scaler": accelerator.scaler}
    if handle := job.rule and dist_medoid.attach(model, job.rule, **options):
        keep_in_checkpoints(accelerator, handle)
    if job.resume:
        accelerator.load_state(job.resume)
    take_steps(model, optimizer, accelerator.backward, job)
    if state_dict_type or accelerator.is_main_process:  # as many DDP scripts do
        accelerator.save_state(job.checkpoint)
    accelerator.wait_for_everyone()
    return inner, handle


def with_transformers(job, state_dict_type=None, **settings):
    from transformers import Trainer, TrainingArguments

    from dist_medoid.integrations.transformers import MedoidCallback

    forget_accelerate()
    arguments = TrainingArguments(
        str(job.folder),
        use_cpu=True,
        max_steps=job.steps,
        per_device_train_batch_size=2,
        gradient_accumulation_steps=1 if state_dict_type else 2,
        optim="sgd",
        optim_args="momentum=0.1",
        learning_rate=0.1,
        lr_scheduler_type="constant",
        max_grad_norm=0,
        report_to="none",
        disable_tqdm=True,
        **settings,
    )
    held_out = [SAMPLES[0] | {"labels": 0}] * 6
    trainer = Trainer(model := job.model(), arguments, train_dataset=SAMPLES, eval_dataset=held_out)
    set_sharding(trainer.accelerator, state_dict_type)
    trainer.is_fsdp_enabled = bool(state_dict_type)
    if callback := job.rule and MedoidCallback(trainer, rule=job.rule, **job.options):
        trainer.add_callback(callback)
    trainer.train(str(job.resume) if isinstance(job.resume, Path) else job.resume)
    trainer.accelerator.wait_for_everyone()
    return model, callback and callback.handle


SCRIPTS = {
    "Lightning": with_lightning,
    "pytorch_lightning": partial(with_lightning, package="pytorch_lightning"),
    "Lightning, FSDP2": partial(with_model_parallel, one_file=False),
    "Lightning, FSDP2, one file": partial(with_model_parallel, one_file=True),
    "Fabric": with_fabric,
    "Fabric, FSDP2": partial(with_fabric, sharded=True, one_file=False),
    "Fabric, FSDP2, one file": partial(with_fabric, sharded=True),
    "Accelerate": with_accelerate,
    "Accelerate, FSDP2": partial(with_accelerate, state_dict_type="SHARDED_STATE_DICT"),
    "Accelerate, FSDP2, one file": partial(with_accelerate, state_dict_type="FULL_STATE_DICT"),
    "Trainer": with_transformers,
    "Trainer, FSDP2": partial(with_transformers, state_dict_type="SHARDED_STATE_DICT"),
    "Trainer, FSDP2, one file": partial(with_transformers, state_dict_type="FULL_STATE_DICT"),
}
