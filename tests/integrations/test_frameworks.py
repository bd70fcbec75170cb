"""Each framework, with the real package on 3 CPU ranks, rejects a corrupted rank."""

import os

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import dist_medoid

from ranks import on_ranks

STEPS = 20
SAMPLES = [{"x": x} for x in 1 + torch.randn(3 * 4 * STEPS, 8, generator=torch.Generator()) / 10]


class Centre(nn.Module):
    """Learns the samples' centre, which is 1. Rank 0 pushes it the other way."""

    def __init__(self):
        super().__init__()
        self.centre = nn.Parameter(torch.zeros(8))

    def forward(self, x):
        loss = (self.centre - x).square().sum(1).mean()
        return {"loss": -10 * loss if os.environ["RANK"] == "0" else loss}


def outcome(model, handle):
    return bool((model.centre - 1).abs().max() < 0.2), handle.health[0].outlier, handle.steps


def with_lightning(rank, folder, rule):
    import lightning

    from dist_medoid.integrations.lightning import MedoidStrategy

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.inner = Centre()

        def training_step(self, batch):
            return self.inner(**batch)["loss"]

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    os.environ.update(TORCHELASTIC_RUN_ID="test", GROUP_RANK="0")
    for steps, resume in ((STEPS // 2, None), (STEPS, folder / "half.ckpt")):
        strategy, module = MedoidStrategy(rule, on_suspect="ignore", bucket_cap_mb=1), Module()
        trainer = lightning.Trainer(
            strategy=strategy, accelerator="cpu", devices=3, max_steps=steps, barebones=True
        )
        trainer.fit(module, DataLoader(SAMPLES, 4), ckpt_path=resume)
        trainer.save_checkpoint(folder / "half.ckpt")
    return outcome(module.inner, strategy.handle)


def with_accelerate(rank, folder, rule):
    from accelerate import Accelerator

    accelerator, inner = Accelerator(cpu=True), Centre()
    optimizer = torch.optim.SGD(inner.parameters(), 0.1)
    model, optimizer, loader = accelerator.prepare(inner, optimizer, DataLoader(SAMPLES, 4))
    handle = dist_medoid.attach(model, rule, scaler=accelerator.scaler)
    for batch in loader:
        optimizer.zero_grad()
        accelerator.backward(model(**batch)["loss"])
        optimizer.step()
    return outcome(inner, handle)


def with_transformers(rank, folder, rule):
    from transformers import Trainer, TrainingArguments

    from dist_medoid.integrations.transformers import MedoidCallback

    arguments = TrainingArguments(
        str(folder),
        use_cpu=True,
        max_steps=STEPS,
        per_device_train_batch_size=2,
        gradient_accumulation_steps=2,
        optim="sgd",
        learning_rate=0.1,
        lr_scheduler_type="constant",
        max_grad_norm=0,
        save_strategy="no",
        report_to="none",
        disable_tqdm=True,
    )
    model = Centre()
    trainer = Trainer(model, arguments, train_dataset=SAMPLES)
    callback = MedoidCallback(trainer, rule=rule)
    trainer.add_callback(callback)
    trainer.train()
    return outcome(model, callback.handle)


def under_each_rule(rank, run, folder):
    return [run(rank, folder, rule) for rule in ("medoid", "guard-strict")]


@pytest.mark.parametrize("run", [with_lightning, with_accelerate, with_transformers])
def test_a_corrupted_rank_is_rejected(run, tmp_path):
    results = on_ranks(under_each_rule, 3, run, tmp_path, backend=None)
    assert results == [[(True, STEPS, STEPS)] * 2] * 3
