"""Fine-tune MiniLM to sort text into classes, with `guard`, audits and incidents.

TEXTS names a folder with train.csv and test.csv, each with the columns `text` and `category`, as
PolyAI's Banking77 has them: `banking_data` in https://github.com/PolyAI-LDN/task-specific-datasets.
MODEL may name another Hugging Face encoder. Under the Hugging Face Trainer, whose flags it takes,
such as --use_cpu:

    TEXTS=path/to/banking_data torchrun --nproc-per-node 4 train/fine_tune.py

Under our own trainer:

    TEXTS=path/to/banking_data dist-medoid train --config train/fine_tune.toml --ranks 4
"""

import os
from functools import cache
from pathlib import Path
from typing import Any

import transformers

from dist_medoid._app.data.spreadsheets import read_lines
from dist_medoid.integrations.transformers import MedoidCallback

MODEL = os.environ.get("MODEL", "sentence-transformers/all-MiniLM-L6-v2")
COLUMNS = ("text", "category")
load_tokenizer = cache(transformers.AutoTokenizer.from_pretrained)


class Texts(list[dict[str, Any]]):
    classes: list[str]


def read(path: Path) -> Texts:
    """In any delimiter and encoding, with titles above the header, and with other columns."""
    texts, header = Texts(), list[str]()
    for number, cells in read_lines(path):
        if {*COLUMNS} <= {*(names := [cell.lower() for cell in cells])}:
            header = names  # again, if several files were joined
            width = max(place for place, name in enumerate(header, 1) if name)
        elif header:
            row = dict(zip(header, cells, strict=True))
            is_too_long = any(cells[width:])  # as after a comma that is not quoted
            if is_too_long or not all(row[name] for name in COLUMNS):
                raise ValueError(f"{path}:{number}: expected a text and a category, not {cells}")
            texts.append({name: row[name] for name in COLUMNS})
    if not texts:
        raise ValueError(f"{path} has no rows under a header with the columns text and category")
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
