"""Small data sets and untrained models, in the forms that the programs read. Each is made once."""

import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Inputs:
    folder: Path
    checkouts: Path
    cifar10: Path  # {train,test}/<class>/*.jpg
    text: Path  # gsm8k/train.jsonl and banking77/train.csv

    def get(self, make: Callable[["Inputs", Path], None]) -> Path:
        if not (path := self.folder / make.__name__).exists():
            shutil.rmtree(unfinished := path.with_suffix(".unfinished"), ignore_errors=True)
            unfinished.mkdir(parents=True)
            make(self, unfinished)
            unfinished.rename(path)
        return path

    def problems(self) -> list[dict[str, str]]:
        return list(map(json.loads, (self.text / "gsm8k/train.jsonl").read_text().splitlines()))

    def documents(self) -> list[str]:
        return [f"{each['question']}\n{each['answer']}" for each in self.problems()]
