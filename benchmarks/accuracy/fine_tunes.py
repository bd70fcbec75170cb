"""Pretrained models under the Hugging Face Trainer, on real ranks, healthy and with junk.

torchrun --nproc-per-node 4 -m benchmarks.accuracy.fine_tunes gsm8k|banking77 FOLDER

The folder has train.jsonl and test.jsonl for gsm8k, and train.csv and test.csv for banking77.
Only the top two layers are trained, so that a run takes a minute or two on CPUs. It computes in
bfloat16 where the hardware has that, and otherwise in float32.
"""

import argparse
import csv
import json
import random
import statistics
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor

from benchmarks.harness import mean_and_spread, print_row
from dist_medoid.integrations.transformers import MedoidCallback

Batch = dict[str, Tensor]
Spoil = Callable[[Batch, random.Random], None]
JUNK_RATE, TOKENS = 0.1, 48
DISTILGPT2, MINILM = "distilbert/distilgpt2", "sentence-transformers/all-MiniLM-L6-v2"
BFLOAT16 = torch.cuda.is_available() or torch.cpu._is_avx512_bf16_supported()


@dataclass
class FineTune:
    build: Callable[[], Any]
    train: list[Any]
    collate: Callable[[list[Any]], Batch]
    score: Callable[[Any], float]
    settings: dict[str, Any]


def top_layers(model: Any, *trained: torch.nn.Module) -> Any:
    model.requires_grad_(False)
    for module in trained:
        module.requires_grad_(True)
    for parameter in model.parameters():
        if BFLOAT16 and not parameter.requires_grad and parameter.dim() > 1:
            parameter.data = parameter.data.bfloat16()  # or autocast copies it each step
    return model


def read_gsm8k(folder: Path, split: str, tokenizer: Any) -> list[list[int]]:
    problems = map(json.loads, (folder / f"{split}.jsonl").read_text().splitlines())
    rows = tokenizer([f"{p['question']}\n{p['answer']}" for p in problems])["input_ids"]
    return [row[:TOKENS] for row in rows if len(row) >= TOKENS]


def read_banking77(folder: Path) -> tuple[list[dict[str, str]], list[dict[str, str]], list[str]]:
    """The training queries, the test queries and the intents."""
    train, test = (
        list(csv.DictReader((folder / f"{split}.csv").read_text().splitlines(keepends=True)))
        for split in ("train", "test")
    )
    return train, test, sorted({row["category"] for row in train})


def gsm8k(folder: Path) -> FineTune:
    """distilgpt2's loss on the first tokens of 100 test problems."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(DISTILGPT2)

    def build() -> Any:
        model: Any = transformers.AutoModelForCausalLM.from_pretrained(DISTILGPT2, use_cache=False)
        return top_layers(model, model.transformer.h[-2:])

    def collate(rows: list[Any]) -> Batch:
        return dict.fromkeys(["input_ids", "labels"], torch.tensor(rows))

    def score(model: Any) -> float:
        return statistics.fmean(model(x, labels=x).loss for x in test.to(model.device).split(4))

    test = torch.tensor(read_gsm8k(folder, "test", tokenizer)[:100])
    settings = {"max_steps": 60, "per_device_train_batch_size": 4, "learning_rate": 3e-4}
    return FineTune(build, read_gsm8k(folder, "train", tokenizer), collate, score, settings)


def banking77(folder: Path) -> FineTune:
    """MiniLM's accuracy, in percent, on every third test query."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(MINILM)
    train, test, intents = read_banking77(folder)

    def build() -> Any:
        kind = transformers.AutoModelForSequenceClassification
        model = kind.from_pretrained(MINILM, num_labels=len(intents))
        return top_layers(model, model.bert.encoder.layer[-2:], model.bert.pooler, model.classifier)

    def collate(rows: list[Any]) -> Batch:
        texts, labels = zip(*((r["text"], intents.index(r["category"])) for r in rows), strict=True)
        tokens = tokenizer(list(texts), padding=True, truncation=True, max_length=32)
        return {key: torch.tensor(values) for key, values in {**tokens, "labels": labels}.items()}

    def score(model: Any) -> float:
        batch = {key: values.to(model.device) for key, values in collate(test[::3]).items()}
        return 100 * float((model(**batch).logits.argmax(1) == batch["labels"]).float().mean())

    settings = {"max_steps": 200, "per_device_train_batch_size": 8, "learning_rate": 2e-3}
    return FineTune(build, train, collate, score, settings)


def repeat_a_phrase(batch: Batch, draw: random.Random, share: float, learned: bool = True) -> None:
    """In some batches, that share of the rows is 2 to 6 tokens of the first row, over and over."""
    tokens, length = batch["input_ids"], draw.randint(2, 6)
    start, rows = draw.randrange(tokens.shape[1] - length), round(share * len(tokens))
    if draw.random() < JUNK_RATE:
        tokens[:rows] = tokens[0, start : start + length].repeat(TOKENS)[: tokens.shape[1]]
        if not learned:
            batch["labels"] = torch.full_like(batch["labels"], -100)


CONDITIONS: dict[str, Spoil] = {
    "clean": lambda _batch, _draw: None,
    "junk-rows": partial(repeat_a_phrase, share=0.5),
    "junk-batches": partial(repeat_a_phrase, share=1),
    "junk-masked": partial(repeat_a_phrase, share=1, learned=False),  # what a perfect rule gets
}


def run(job: FineTune, spoil: Spoil, rule: str, seed: int) -> tuple[float, float]:
    """The score, and the percentage of steps on which a chunk was limited."""
    changed: list[bool] = []

    class Counting(transformers.TrainerCallback):
        def on_step_end(self, *_arguments: Any, **_options: Any) -> None:
            assert ours.handle is not None
            changed.append(bool(ours.handle.last and ours.handle.last.limited))

    def collate(rows: list[Any]) -> Batch:
        spoil(batch := job.collate(rows), draw)
        return batch

    transformers.set_seed(seed)
    with tempfile.TemporaryDirectory() as folder:
        arguments = transformers.TrainingArguments(
            folder, seed=seed, bf16=BFLOAT16, use_cpu=not torch.cuda.is_available(),
            report_to="none", save_strategy="no", logging_strategy="no", log_level_replica="error",
            remove_unused_columns=False, ddp_find_unused_parameters=False, **job.settings,
        )  # fmt: skip
        model, draw = job.build(), random.Random(f"{seed}/{arguments.process_index}")
        trainer = transformers.Trainer(model, arguments, collate, job.train, callbacks=[Counting()])
        trainer.remove_callback(transformers.PrinterCallback)
        trainer.add_callback(ours := MedoidCallback(trainer, rule=rule, on_suspect="ignore"))
        trainer.train()
    with torch.no_grad():
        score = job.score(model.eval()) if arguments.process_index == 0 else 0
    return score, 100 * statistics.fmean(changed)


def main() -> None:
    jobs = {"gsm8k": (gsm8k, ".4f"), "banking77": (banking77, ".1f")}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--conditions", nargs="+", choices=CONDITIONS, default=list(CONDITIONS))
    parser.add_argument("--rules", nargs="+", default=["mean", "guard"])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(3))
    arguments = parser.parse_args()
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    load, style = jobs[arguments.job]
    job = load(arguments.folder)
    print_row("Condition", "Rule", "Score", "By seed", "Steps changed")
    print_row(*["---"] * 5)
    for condition in arguments.conditions:
        for rule in arguments.rules:
            runs = [run(job, CONDITIONS[condition], rule, seed) for seed in arguments.seeds]
            scores, changed = zip(*runs, strict=True)
            by_seed = ", ".join(format(score, style) for score in scores)
            share = f"{statistics.fmean(changed):.1f}%"
            print_row(condition, f"`{rule}`", mean_and_spread(scores, style), by_seed, share)


if __name__ == "__main__":
    main()
