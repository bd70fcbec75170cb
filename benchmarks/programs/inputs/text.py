"""The inputs of the programs that read text."""

import csv
import json
import pickle
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Any

from benchmarks.programs.inputs import Inputs

_VOCABULARY = 512


def characters(inputs: Inputs, folder: Path) -> None:
    import numpy as np

    text = "\n\n".join(inputs.documents()).encode("ascii", "ignore")
    values = np.frombuffer(text, np.uint8).astype(np.uint16)
    values[10_000:].tofile(folder / "train.bin")
    values[:10_000].tofile(folder / "val.bin")
    (folder / "meta.pkl").write_bytes(pickle.dumps({"vocab_size": 128}))


def shards(inputs: Inputs, folder: Path) -> None:
    """With a tokenizer, which nanochat's own script trains."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    (data := folder / "base_data_climbmix").mkdir()
    documents = inputs.documents()
    for index, part in enumerate([documents[256:], documents[:256]]):
        pq.write_table(pa.table({"text": part}), data / f"shard_{index:05}.parquet", 64)
    command = [sys.executable, "-m", "scripts.tok_train", f"--vocab-size={_VOCABULARY}"]
    environment = {"NANOCHAT_BASE_DIR": str(folder), "PYTHONDONTWRITEBYTECODE": "1"}
    subprocess.run(command, cwd=inputs.checkouts / "nanochat", env=environment, check=True)


def completions(inputs: Inputs, folder: Path) -> None:
    rows = ({"prompt": p["question"], "completion": f"\n{p['answer']}"} for p in _short(inputs))
    _write_rows(folder, rows)


def preferences(inputs: Inputs, folder: Path) -> None:
    """A problem's own answer is preferred to the next one's."""
    rows = (
        {"prompt": p["question"], "chosen": f"\n{p['answer']}", "rejected": f"\n{q['answer']}"}
        for p, q in pairwise(_short(inputs))
    )
    _write_rows(folder, rows)


def prompts(inputs: Inputs, folder: Path) -> None:
    _write_rows(folder, ({"prompt": each["question"]} for each in _short(inputs)))


def pairs(inputs: Inputs, folder: Path) -> None:
    """Two queries with one intent."""
    intents = defaultdict(list)
    with (inputs.text / "banking77/train.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            intents[row["category"]].append(row["text"])
    rows = ({"anchor": a, "positive": b} for each in intents.values() for a, b in pairwise(each))
    _write_rows(folder, rows)


def documents(inputs: Inputs, folder: Path) -> None:
    _write_rows(folder, ({"text": text} for text in inputs.documents()[:500]))


def instructions(inputs: Inputs, folder: Path) -> None:
    (folder / "sums.json").write_text(json.dumps(inputs.problems()[:200]))
    columns = {"prompt": "question", "response": "answer", "query": None}
    index = {"sums": {"file_name": "sums.json", "columns": columns}}
    (folder / "dataset_info.json").write_text(json.dumps(index))


def llama(inputs: Inputs, folder: Path) -> None:
    _write_model(inputs, folder, "llama", "AutoModelForCausalLM", eos_token_id=1, bos_token_id=1)


def bert(inputs: Inputs, folder: Path) -> None:
    _write_model(inputs, folder, "bert", "AutoModel")


def _short(inputs: Inputs) -> list[dict[str, str]]:
    return [each for each in inputs.problems() if len(each["question"] + each["answer"]) < 350]


def _write_rows(folder: Path, rows: Iterable[dict[str, str]]) -> None:
    (folder / "train.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in rows))


def _write_model(inputs: Inputs, folder: Path, kind: str, builder: str, **options: Any) -> None:
    import tokenizers
    import transformers

    pieces = tokenizers.ByteLevelBPETokenizer()
    special = {"pad_token": "<pad>", "eos_token": "<eos>"}
    pieces.train_from_iterator(
        inputs.documents(), _VOCABULARY, show_progress=False, special_tokens=[*special.values()]
    )
    pieces.save(file := str(folder / "tokenizer.json"))
    transformers.PreTrainedTokenizerFast(tokenizer_file=file, **special).save_pretrained(folder)
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 2}
    config = transformers.AutoConfig.for_model(
        kind, vocab_size=_VOCABULARY, num_attention_heads=2, pad_token_id=0, **sizes, **options
    )
    transformers.set_seed(0)
    getattr(transformers, builder).from_config(config).save_pretrained(folder)
