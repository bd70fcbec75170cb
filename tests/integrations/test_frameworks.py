"""Each framework, with the real package on 3 CPU ranks, rejects a corrupted rank."""

import importlib
import os
import pickle
import warnings

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import dist_medoid

from ranks import on_ranks

STEPS = 20
SAMPLES = [{"x": x} for x in 1 + torch.randn(3 * 4 * STEPS, 8, generator=torch.Generator()) / 10]


def ranks():
    return int(os.environ["WORLD_SIZE"])


class Centre(nn.Module):
    """Learns the samples' centre, which is 1. Rank 0 pushes it the other way."""

    def __init__(self):
        super().__init__()
        self.centre = nn.Parameter(torch.zeros(8))

    def forward(self, x):
        loss = (self.centre - x).square().sum(1).mean()
        return {"loss": -10 * loss if os.environ["RANK"] == "0" and ranks() > 1 else loss}


def outcome(model, handle):
    return bool((model.centre - 1).abs().max() < 0.2), handle.health[0].outlier, handle.steps


def with_lightning(rank, folder, rule, package="lightning"):
    lightning = importlib.import_module(package)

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
            strategy=strategy, accelerator="cpu", devices=ranks(), max_steps=steps, barebones=True
        )
        trainer.fit(module, DataLoader(SAMPLES, 4), ckpt_path=resume)
        trainer.save_checkpoint(folder / "half.ckpt")
    assert isinstance(pickle.loads(pickle.dumps(type(strategy)))(), MedoidStrategy)
    return outcome(module.inner, strategy.handle)


def with_pytorch_lightning(rank, folder, rule):
    import lightning  # noqa: F401  (both names at once, as when another library imports it)

    return with_lightning(rank, folder, rule, "pytorch_lightning")


def with_fabric(rank, folder, rule):
    import lightning

    os.environ.update(TORCHELASTIC_RUN_ID="test", GROUP_RANK="0")
    strategy = "ddp" if ranks() > 1 else "auto"
    fabric, inner = (
        lightning.Fabric(accelerator="cpu", strategy=strategy, devices=ranks()),
        Centre(),
    )
    fabric.launch()
    model, optimizer = fabric.setup(inner, torch.optim.SGD(inner.parameters(), 0.1))
    handle = dist_medoid.attach(model, rule)
    for _, batch in zip(
        range(STEPS), fabric.setup_dataloaders(DataLoader(SAMPLES, 4)), strict=False
    ):
        optimizer.zero_grad()
        fabric.backward(model(**batch)["loss"])
        optimizer.step()
    return outcome(inner, handle)


def with_accelerate(rank, folder, rule):
    from accelerate import Accelerator

    accelerator, inner = Accelerator(cpu=True), Centre()
    optimizer = torch.optim.SGD(inner.parameters(), 0.1)
    model, optimizer, loader = accelerator.prepare(inner, optimizer, DataLoader(SAMPLES, 4))
    handle = dist_medoid.attach(model, rule, scaler=accelerator.scaler)
    for _, batch in zip(range(STEPS), loader, strict=False):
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


def under_each_rule(rank, runs, folder):
    return [run(rank, folder, rule) for run in runs for rule in ("medoid", "guard-strict")]


@pytest.mark.parametrize(
    "runs",
    [(with_lightning, with_pytorch_lightning, with_fabric), (with_accelerate, with_transformers)],
    ids=["lightning", "hugging face"],
)
def test_a_corrupted_rank_is_rejected(runs, tmp_path):
    results = on_ranks(under_each_rule, 3, runs, tmp_path, backend=None)
    assert results == [[(True, STEPS, STEPS)] * 2 * len(runs)] * 3


def in_one_process(rank, folder):
    results = []
    for run in (with_accelerate, with_transformers, with_fabric, with_lightning):
        with warnings.catch_warnings(record=True, action="always") as caught:
            learned, _, steps = run(rank, folder, "krum:faulty=1")
        ours = [str(w.message) for w in caught if "chunk" in str(w.message)]
        assert all("nothing to compare" in message for message in ours)
        results.append((learned, steps, len(ours)))
    return results


def test_the_same_scripts_run_in_one_process_with_one_notice(tmp_path):
    (results,) = on_ranks(in_one_process, 1, tmp_path, backend=None)
    # The Trainer takes two backwards a step, with no `no_sync` here. Lightning's script fits twice.
    assert results == [(True, STEPS, 1), (True, 2 * STEPS, 1), (True, STEPS, 1), (True, STEPS, 2)]
