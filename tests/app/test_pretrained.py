"""Hugging Face's models, tokenizers and batches in the trainer, and the exported weights."""

import json
import runpy
import shutil

import pytest
import torch
from PIL import Image
from safetensors.torch import load_file
from torch.nn.functional import cross_entropy

from dist_medoid._app.trainer.batches import Batches
from dist_medoid._app.trainer.models import build_model
from dist_medoid._app.trainer.samples import to_device
from dist_medoid._app.trainer.settings import Settings
from dist_medoid._app.trainer.task import Task

from helpers import QUICK, ROOT, cli, metrics, summary

CODE = """
import torch, transformers
from torch.nn.utils.rnn import pad_sequence

SIZES = {"vocab_size": 12, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}

def bert():
    config = transformers.BertConfig(
        **SIZES, intermediate_size=8, num_labels=3, initializer_range=0.3,
        hidden_dropout_prob=0, attention_probs_dropout_prob=0,
    )
    return transformers.BertForSequenceClassification(config)

def gpt():
    config = transformers.GPT2Config(**SIZES, eos_token_id=0, bos_token_id=0)
    return transformers.GPT2LMHeadModel(config)

class Queries(list):
    classes = ("card", "fee", "pin")

def ragged():
    tokens = [[1 + i % 3] * (2 + i % 4) for i in range(32)]
    rows = [{"input_ids": ids, "label": ids[0] - 1, "text": "?"} for ids in tokens]
    return Queries(rows), rows

def even():
    return [[row | {"input_ids": row["input_ids"][:2]} for row in rows] for rows in ragged()]

def unlabelled():
    return [[{"input_ids": row["input_ids"]} for row in rows] for rows in even()]

def pad(rows):
    ids = pad_sequence([torch.tensor(row["input_ids"]) for row in rows], batch_first=True)
    labels = torch.tensor([row["label"] for row in rows])
    return transformers.BatchEncoding(dict(input_ids=ids, attention_mask=ids > 0, labels=labels))

def pad_as_a_pair(rows):
    return (batch := pad(rows)), batch.pop("labels")

def pad_with_a_dummy(rows):
    return dict(pad(rows)), torch.zeros(len(rows))

def pad_out_of_sight(rows):
    return [*pad(rows).values()], torch.zeros(len(rows), dtype=torch.long)

def pad_text(rows):
    batch = pad(rows)
    return {**batch, "labels": batch.input_ids.masked_fill(~batch.attention_mask, -100)}

class Wrapper(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = bert()
    def forward(self, inputs):
        ids, mask, labels = inputs.values() if isinstance(inputs, dict) else inputs
        return self.inner(ids, mask, labels=labels)

def own_loss(outputs, _targets):
    return outputs.loss
"""


@pytest.fixture(scope="module")
def code(tmp_path_factory):
    (path := tmp_path_factory.mktemp("pretrained") / "tuned.py").write_text(CODE)
    return path


def flags(code, **parts):
    parts = {"model": "bert", "data": "ragged", "collate": "pad"} | parts
    named = {key: name if ":" in name else f"{code}:{name}" for key, name in parts.items() if name}
    return [*QUICK, "--rule=mean", "--steps=3", *(f"--{k}={name}" for k, name in named.items())]


def exported(out):
    assert cli("export", out) == 0
    about = json.loads((out / "export/metadata.json").read_text())
    return load_file(out / "export/model.safetensors"), about


def plain_loop(code, change=lambda labels: labels):
    """Three steps of SGD on the whole set, in float64."""
    own = runpy.run_path(str(code))
    torch.manual_seed(0)
    model, batch = own["bert"]().double(), own["pad"](own["ragged"]()[0])
    labels, optimizer = batch.pop("labels"), torch.optim.SGD(model.parameters(), 0.1)
    for _ in range(3):
        optimizer.zero_grad()
        cross_entropy(model(**batch).logits, change(labels)).backward()
        optimizer.step()
    return model.float(), float((model(**batch).logits.argmax(1) == labels).float().mean())


WAYS = {
    "dict": ({}, []),
    "pair": ({"collate": "pad_as_a_pair"}, []),
    "torch's loss": ({"loss": "torch.nn:CrossEntropyLoss"}, []),
    "uneven parts": ({}, ["--accumulate=3"]),
    "wrapper": ({"model": "Wrapper", "collate": "pad_with_a_dummy", "loss": "own_loss"}, []),
}


@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.parametrize("way", WAYS)
def test_every_form_of_batch_trains_as_the_plain_loop_does(tmp_path, code, way, flipped):
    parts, more = WAYS[way]
    more = [*more, "--fault=labels"] if flipped else more
    assert cli("train", *flags(code, **parts), *more, "--out", tmp_path) == 0
    model, accuracy = plain_loop(code, (lambda y: 2 - y) if flipped else (lambda y: y))
    weights, about = exported(tmp_path)
    weights = {name.removeprefix("inner."): values for name, values in weights.items()}
    torch.testing.assert_close(weights, model.state_dict())
    assert summary(tmp_path)["test_accuracy"] == accuracy
    assert about["format"] == 1
    assert about["step"] == 3
    assert about["classes"] == ["card", "fee", "pin"]


def test_dicts_of_one_size_need_no_collate(tmp_path, code):
    more = ["--optimizer=adamw", "--lr=0.02", "--steps=30", "--schedule=linear", "--warmup-steps=5"]
    assert cli("train", *flags(code, data="even", collate=""), *more, "--out", tmp_path) == 0
    assert summary(tmp_path)["test_accuracy"] == 1
    rates = [row["lr"] for row in metrics(tmp_path)]
    assert rates[4:] == pytest.approx([0.02] + [0.02 * (1 - i / 25) for i in range(25)])


def test_a_language_model_with_tied_weights_loads_strictly(tmp_path, code):
    assert cli("train", *flags(code, model="gpt", collate="pad_text"), "--out", tmp_path) == 0
    model = runpy.run_path(str(code))["gpt"]()
    model.load_state_dict(weights := exported(tmp_path)[0])
    assert torch.equal(weights["lm_head.weight"], weights["transformer.wte.weight"])
    assert summary(tmp_path)["test_accuracy"] is None
    assert summary(tmp_path)["test_loss"] < 2.4


def test_a_batch_encoding_is_moved_and_keeps_its_class(code):
    batch = runpy.run_path(str(code))["pad"]([{"input_ids": [1], "label": 0}])
    ((moved, _),) = to_device([(batch, None)], torch.device("meta"))
    assert type(moved) is type(batch)
    assert moved.input_ids.is_meta
    assert batch.input_ids.is_cpu


@pytest.mark.parametrize(
    ("parts", "more", "message"),
    [
        ({"collate": ""}, [], "give a --collate function"),
        ({"collate": "builtins:len"}, [], "must return (inputs, targets) or a dict, not int"),
        ({"collate": "", "data": "unlabelled"}, [], "have no `labels`"),
        (
            {"model": "Wrapper", "collate": "pad_out_of_sight", "loss": "own_loss"},
            ["--fault=labels"],
            "would do nothing",
        ),
        ({"data": ""}, [], "--collate is for --data FILE.py:FUNCTION"),
        ({}, ["--accumulate=5"], "too small for 20 parts"),
        ({}, ["--image-mean=0.5", "--image-std=0.5"], "transform the data there"),
        ({"data": "", "collate": ""}, ["--image-mean=0.5"], "give both"),
        ({"data": "", "collate": ""}, ["--image-mean=0,0,0", "--image-std=1"], "has 1 channel"),
        ({"data": "", "collate": ""}, ["--image-mean=0", "--image-std=0"], "greater than 0"),
    ],
)
def test_what_cannot_work_is_named(tmp_path, code, capsys, parts, more, message):
    assert cli("train", *flags(code, **parts), *more, "--ranks=1", "--out", tmp_path) == 2
    assert message in capsys.readouterr().err
    assert not metrics(tmp_path)


def test_an_image_folder_takes_a_models_own_normalization_and_exports_it(tmp_path):
    for index in range(50):
        (folder := tmp_path / "pets" / ("cat", "dog")[index % 2]).mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (8, 8), (255, 51, index)).save(folder / f"{index}.png")
    own = {"data": str(tmp_path / "pets"), "image_mean": "0.5, 0.4, 0", "image_std": "0.25"}
    settings = Settings.parse(own | {"batch_size": 32})
    images, _ = Batches(Task.of(settings).data, settings, "cpu").train(1, torch.arange(1))
    assert images[0, :2, 0, 0].tolist() == pytest.approx([2, -0.8])
    given = [f"--{key.replace('_', '-')}={value}" for key, value in own.items()]
    assert cli("train", *QUICK, *given, "--steps=1", "--out", tmp_path / "run") == 0
    shutil.rmtree(tmp_path / "pets")
    weights, about = exported(tmp_path / "run")
    build_model("small-cnn", 3, 2, (8, 8)).load_state_dict(weights)
    assert about == {
        **{"format": 1, "model": "small-cnn", "step": 1, "classes": ["cat", "dog"]},
        **{"image_size": [8, 8], "image_mean": [0.5, 0.4, 0], "image_std": [0.25] * 3},
    }


def test_a_run_of_an_earlier_release_is_exported(tmp_path, capsys):
    stored = next((ROOT / "tests/fixtures/format-1").rglob("checkpoints")).parent
    weights, about = exported(shutil.copytree(stored, tmp_path / "run"))
    checkpoint = torch.load(max(stored.glob("checkpoints/*.pt")), weights_only=True)
    torch.testing.assert_close(weights, dict(checkpoint["model"]), rtol=0, atol=0)
    assert about["image_size"] == [8, 8]
    assert cli("export", tmp_path) == 2
    assert "holds no run" in capsys.readouterr().err
