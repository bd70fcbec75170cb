"""Each framework's own FSDP2 set-up, on 3 CPU ranks, rejects and names a corrupted rank."""

import os
import warnings

import torch
from torch import nn
from torch.distributed.fsdp import FSDPModule, fully_shard
from torch.utils.data import DataLoader

import dist_medoid

from ranks import on_ranks

STEPS = 20
SAMPLES = [{"x": x} for x in 1 + torch.randn(3 * 4 * STEPS, 8, generator=torch.Generator()) / 10]


class Centre(nn.Module):
    """Learns the samples' centre, which is 1. Rank 0 pushes it the other way."""

    def __init__(self):
        super().__init__()
        self.table = nn.Embedding.from_pretrained(torch.zeros(8, 1), freeze=False)

    def forward(self, x):
        loss = (self.table(torch.arange(8)).T - x).square().sum(1).mean()
        return {"loss": -100 * loss if os.environ["RANK"] == "0" else loss}


def outcome(model, handle):
    assert isinstance(model, FSDPModule)
    error = (model.table.weight.full_tensor() - 1).abs().max()
    return bool(error < 0.2), handle.health[0].outlier, handle.steps


def with_lightning(folder):
    import lightning
    from lightning.pytorch.strategies import ModelParallelStrategy

    class Module(lightning.LightningModule):
        def configure_model(self):
            self.inner = fully_shard(Centre(), mesh=self.device_mesh["data_parallel"])
            self.handle = dist_medoid.attach(self, rule="guard")

        def training_step(self, batch):
            return self.inner(**batch)["loss"]

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    os.environ.update(TORCHELASTIC_RUN_ID="test", GROUP_RANK="0")
    strategy, module = ModelParallelStrategy(data_parallel_size=3, tensor_parallel_size=1), Module()
    trainer = lightning.Trainer(
        strategy=strategy, accelerator="cpu", devices=3, max_steps=STEPS, barebones=True
    )
    trainer.fit(module, DataLoader(SAMPLES, 4))
    return outcome(module.inner, module.handle)


def shard_with(accelerator):
    """On CPUs Accelerate falls back to DDP, so set what it would set on GPUs."""
    from accelerate import DistributedType, FullyShardedDataParallelPlugin

    accelerator.state.distributed_type = DistributedType.FSDP
    accelerator.state.fsdp_plugin = FullyShardedDataParallelPlugin(
        fsdp_version=2, cpu_ram_efficient_loading=False
    )


def with_accelerate(folder):
    from accelerate import Accelerator

    accelerator, model = Accelerator(cpu=True), Centre()
    shard_with(accelerator)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    model, optimizer, loader = accelerator.prepare(model, optimizer, DataLoader(SAMPLES, 4))
    handle = dist_medoid.attach(model)
    for batch in loader:
        optimizer.zero_grad()
        accelerator.backward(model(**batch)["loss"])
        optimizer.step()
    return outcome(model, handle)


def with_transformers(folder):
    from transformers import Trainer, TrainingArguments

    from dist_medoid.integrations.transformers import MedoidCallback

    arguments = TrainingArguments(
        str(folder),
        use_cpu=True,
        max_steps=STEPS,
        per_device_train_batch_size=4,
        optim="sgd",
        learning_rate=0.1,
        lr_scheduler_type="constant",
        max_grad_norm=0,
        save_strategy="no",
        report_to="none",
        disable_tqdm=True,
    )
    trainer = Trainer(Centre(), arguments, train_dataset=SAMPLES)
    shard_with(trainer.accelerator)
    trainer.is_fsdp_enabled = True
    trainer.add_callback(callback := MedoidCallback(trainer, rule="guard-strict"))
    trainer.train()
    return outcome(trainer.model, callback.handle)


def in_each(rank, folder):
    results = []
    for run in (with_lightning, with_accelerate, with_transformers):
        with warnings.catch_warnings(record=True, action="always") as caught:
            results.append(run(folder))
        named = [str(w.message)[:9] for w in caught if w.category is dist_medoid.SuspectRankWarning]
        assert named == ["rank 0 on"] * (rank == 0)
    return results


def test_a_corrupted_rank_is_rejected_and_named(tmp_path):
    assert on_ranks(in_each, 3, tmp_path, backend=None) == [[(True, STEPS, STEPS)] * 3] * 3
