"""The scripts in train/ and launch/, run as their docstrings say."""

import math
import re
import runpy

import pytest

from grids import slow_except
from helpers import QUICK, ROOT, output_of, shell, summary, train


def example(ranks, script, *arguments, cwd=ROOT):
    return output_of(ROOT / "train" / script, ranks, cwd, *arguments)


@pytest.mark.parametrize("script", slow_except(["ddp.py", "lightning_digits.py"], "ddp.py"))
def test_it_learns_despite_its_broken_rank(script, tmp_path):
    assert float(re.search(r"accuracy ([\d.]+)%", example(3, script, cwd=tmp_path))[1]) > 80


def test_the_language_model():
    printed = example(3, "language_model.py", ROOT / "LICENSE", "--steps=5", "--seeds=1")
    losses = list(map(float, re.findall(r"loss ([\d.]+)", printed)))
    assert len(losses) == 12
    assert max(losses) < math.log(256)


def test_the_sharded_language_model_learns_despite_its_broken_rank():
    printed = example(3, "language_model_fsdp.py", ROOT / "LICENSE", 20)
    assert float(re.search(r"loss ([\d.]+)", printed)[1]) < 4  # from 5.5


@pytest.mark.slow
def test_cifar10_takes_the_trainers_flags(tmp_path):
    launch = ["--standalone", "--nproc-per-node=2", ROOT / "train/cifar10.py"]
    shell("torchrun", *launch, *QUICK, "--data=digits", "--steps=2", f"--out={tmp_path}")
    assert summary(tmp_path)["steps"] == 2
    assert summary(tmp_path)["ranks"] == 2
    assert '"resnet18"' in (tmp_path / "settings.json").read_text()


@pytest.mark.parametrize(
    "script", slow_except(["compare_torchrun.py", "compare_submitit.py"], "compare_torchrun.py")
)
def test_the_launch_scripts_default_to_the_paper(script, tmp_path):
    assert "90 run" in shell("python", ROOT / "launch" / script, "--dry-run", cwd=tmp_path).stdout


@pytest.mark.slow
def test_the_fine_tune_under_both_trainers(tmp_path, monkeypatch):
    from transformers import BertConfig, BertModel, BertTokenizer

    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "card", "fee"]
    sizes = {"hidden_size": 12, "intermediate_size": 8, "num_hidden_layers": 1}
    BertModel(BertConfig(vocab_size=len(words), **sizes)).save_pretrained(tmp_path)
    BertTokenizer({word: index for index, word in enumerate(words)}).save_pretrained(tmp_path)
    for split in ("train", "test"):
        (tmp_path / f"{split}.csv").write_text("text,category\n" + "card card,a\nfee,b\n" * 16)
    monkeypatch.setenv("MODEL", str(tmp_path))
    monkeypatch.setenv("TEXTS", str(tmp_path))
    quick = ["--use_cpu", "--max_steps=2", "--logging_steps=1"]
    printed = example(2, "fine_tune.py", *quick, cwd=tmp_path)
    assert all(text in printed for text in ("dist_medoid/gain_max", "eval_accuracy"))
    first_loss = float(re.search(r"'loss': '?([\d.]+)", printed)[1])
    assert first_loss == pytest.approx(math.log(2), rel=0.1)
    config = f"--config={ROOT}/train/fine_tune.toml"
    assert train(tmp_path / "ours", config, "--steps=40", "--lr=0.02")["test_accuracy"] == 1


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('text,category\n"a fee, café",fees\ncard,cards\n', "utf-8"),
        ("Text;Category\r\na fee, café;fees\r\ncard;cards\r\n;\r\n", "utf-8-sig"),
        ("CATEGORY\tTEXT\nfees\ta fee, café\ncards\tcard\n", "utf-16"),
        ('Queries\n\n,text, category ,by\n0,"a fee, café",fees,\n1,card,cards ,me\n', "cp1252"),
    ],
)
def test_the_fine_tune_reads_what_spreadsheets_save(text, encoding, tmp_path):
    (path := tmp_path / "train.csv").write_bytes(text.encode(encoding))
    assert runpy.run_path(f"{ROOT}/train/fine_tune.py")["read"](path) == [
        {"text": "a fee, café", "category": "fees"},
        {"text": "card", "category": "cards"},
    ]


@pytest.mark.parametrize(
    ("test_csv", "cause"),
    [
        ("query,intent\nfee,a\n", "test.csv has no rows under a header with the columns text and"),
        ("text,category\nfee,a\ncard,\n", "test.csv:3: expected a text and a category"),
        ("text,category\nfee, please,a\n", "test.csv:2: expected"),
        ("text,category\nfee,b\n", r"train.csv lacks: \['b'\]"),
    ],
)
def test_the_fine_tune_names_what_is_wrong_with_its_files(test_csv, cause, tmp_path, monkeypatch):
    (tmp_path / "train.csv").write_text("text,category\ncard,a\n")
    (tmp_path / "test.csv").write_text(test_csv)
    monkeypatch.setenv("TEXTS", str(tmp_path))
    with pytest.raises(ValueError, match=cause):
        runpy.run_path(f"{ROOT}/train/fine_tune.py")["data"]()
