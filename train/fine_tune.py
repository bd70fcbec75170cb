"""Fine-tune MiniLM to sort text into classes, with `guard`, audits and incidents.

TEXTS names a folder with train.csv and test.csv, each with the columns `text` and `category`, as
Banking77 has them. MODEL may name another Hugging Face encoder. Under the Hugging Face Trainer:

    TEXTS=path/to/banking_data torchrun --nproc-per-node 4 train/fine_tune.py

Under our own trainer:

    TEXTS=path/to/banking_data dist-medoid train --config train/fine_tune.toml --ranks 4
"""

import csv
import os
from functools import cache
from pathlib import Path
from typing import Any

import transformers

from dist_medoid.integrations.transformers import MedoidCallback

MODEL = os.environ.get("MODEL", "sentence-transformers/all-MiniLM-L6-v2")
load_tokenizer = cache(transformers.AutoTokenizer.from_pretrained)


class Texts(list[dict[str, Any]]):
    classes: list[str]


def read(path: Path) -> Texts:
    texts = Texts()
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = csv.DictReader(file)
        for row in rows:
            if not (row.get("text") and row.get("category")) or None in row:
                raise ValueError(f"{path}:{rows.line_num}: expected text,category but read {row}")
            texts.append(row)
    texts.classes = sorted({row["category"] for row in texts})
    return texts


@cache
def data() -> tuple[Texts, Texts]:
    train, test = (read(Path(os.environ["TEXTS"], name)) for name in ("train.csv", "test.csv"))
    if unseen := set(test.classes) - set(train.classes):
        raise ValueError(f"test.csv has categories that train.csv lacks: {sorted(unseen)}")
    return train, test


def model() -> Any:
    kind = transformers.AutoModelForSequenceClassification
    return kind.from_pretrained(MODEL, num_labels=len(data()[0].classes))


def collate(rows: list[dict[str, Any]]) -> Any:
    texts = [row["text"] for row in rows]
    batch = load_tokenizer(MODEL)(texts, padding=True, truncation=True, max_length=64)
    batch["labels"] = [data()[0].classes.index(row["category"]) for row in rows]
    return batch.convert_to_tensors("pt")


def accuracy(result: Any) -> dict[str, float]:
    return {"accuracy": (result.predictions.argmax(1) == result.label_ids).mean()}


def main() -> None:
    defaults = {"output_dir": "runs/fine-tune", "learning_rate": 2e-4, "logging_steps": 50}
    parser = transformers.HfArgumentParser([transformers.TrainingArguments])  # type: ignore[list-item]
    # The model's loss is a mean already, and would be multiplied by the number of ranks.
    parser.set_defaults(
        **defaults, remove_unused_columns=False, average_tokens_across_devices=False
    )
    (arguments,) = parser.parse_args_into_dataclasses()
    trainer = transformers.Trainer(model(), arguments, collate, *data(), compute_metrics=accuracy)
    incidents = Path(arguments.output_dir, "incidents")
    trainer.add_callback(
        MedoidCallback(trainer, rule="guard", audit_every=200, incidents=incidents)
    )
    trainer.train()
    trainer.log_metrics("eval", trainer.evaluate())


if __name__ == "__main__":
    main()
