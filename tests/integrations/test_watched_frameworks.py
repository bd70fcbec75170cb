"""Watching under Lightning and the Hugging Face Trainer: nothing changes, and samples are named."""

import os

import lightning
import pytest
import torch
from lightning.pytorch.strategies import DDPStrategy
from torch import nn
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader
from transformers import Trainer, TrainingArguments

from dist_medoid._rules.names import RULE_OPTIONS
from dist_medoid.integrations.lightning import MedoidStrategy
from dist_medoid.integrations.transformers import MedoidCallback

from framework_scripts import forget_accelerate
from grids import slow_except
from ranks import on_ranks

WILD = 158  # not in the first batch, from which no sample is named


def samples(*, is_wild=True):
    values = torch.randn(192, 8, generator=torch.Generator().manual_seed(0))
    values[WILD] *= 300 if is_wild else 1
    return values


class Coder(lightning.LightningModule):
    def __init__(self, *, manual):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 8))
        self.automatic_optimization = not manual

    def training_step(self, batch, _index):
        loss = mse_loss(self.net(batch), batch)
        self.log("loss", loss, on_step=False, on_epoch=True, batch_size=len(batch))
        if not self.automatic_optimization:
            self.optimizers().zero_grad()
            self.manual_backward(loss)
            self.optimizers().step()
        return loss

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-6)


def fit(strategy, data, *, manual):
    os.environ.update(TORCHELASTIC_RUN_ID="test", GROUP_RANK="0")
    torch.manual_seed(0)
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    trainer = lightning.Trainer(
        accelerator="cpu", devices=3, strategy=strategy, max_epochs=1, **quiet
    )
    trainer.fit(module := Coder(manual=manual), DataLoader(data, 8))
    return nn.utils.parameters_to_vector(module.parameters()).tolist(), float(
        trainer.callback_metrics["loss"]
    )


def watched(_rank, manual):
    strategy = MedoidStrategy("guard", watch_only=True, audit_every=2)
    assert fit(DDPStrategy(), samples(), manual=manual) == fit(strategy, samples(), manual=manual)
    handle = strategy.handle
    assert handle.coverage["audits"].startswith("on, and all 4 audit(s")
    assert handle.last.errors.isfinite().all()
    return [(incident.kind, incident.cause, incident.samples) for incident in handle.incidents]


@pytest.mark.parametrize("manual", [False, True])
def test_lightning_keeps_its_weights_and_its_logged_loss_and_gets_audits_and_names(manual):
    expected = [("limited", "data", (WILD,))]
    assert on_ranks(watched, 3, manual) == [expected] * 3


def on_a_static_graph(_rank, rule):
    data = samples(is_wild=False)[:48]
    stock, _ = fit(DDPStrategy(static_graph=True), data, manual=True)
    ours, _ = fit(strategy := MedoidStrategy(rule, static_graph=True), data, manual=True)
    counts = [chunk.non_finite for chunk in strategy.handle.health]
    return max(abs(a - b) for a, b in zip(stock, ours, strict=True)), counts


@pytest.mark.parametrize("rule", slow_except(sorted(RULE_OPTIONS), "guard", "medoid"))
def test_a_reduction_that_lightning_starts_by_hand_is_no_absent_rank(rule):
    for gap, counts in on_ranks(on_a_static_graph, 3, rule):
        assert gap <= 1e-5 * (rule not in ("mean", "guard"))
        assert counts == [0] * 3


class Regressor(nn.Linear):
    def forward(self, x):
        return {"loss": mse_loss(super().forward(x), x)}


def under_the_trainer(_rank, folder):
    forget_accelerate()
    arguments = TrainingArguments(
        folder,
        use_cpu=True,
        ddp_backend="gloo",
        num_train_epochs=2,
        per_device_train_batch_size=4,
        gradient_accumulation_steps=2,
        report_to=[],
        save_strategy="no",
        disable_tqdm=True,
    )
    trainer = Trainer(Regressor(8, 8), arguments, train_dataset=[{"x": x} for x in samples()])
    trainer.add_callback(callback := MedoidCallback(trainer, rule="guard", audit_every=100))
    trainer.train()
    forget_accelerate()
    return [incident.samples for incident in callback.handle.incidents]


def test_the_trainer_names_a_sample_in_each_epoch(tmp_path):
    assert on_ranks(under_the_trainer, 3, tmp_path) == [[(WILD,)] * 2] * 3
