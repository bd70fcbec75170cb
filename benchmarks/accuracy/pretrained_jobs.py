"""MiniLM and distilgpt2 with the top layer alone trained, on what the frozen ones give.

The frozen layers run once for each row, without dropout, and all runs share their outputs.

MiniLM has a rate of 0.002, and is scored on every third test query. For the rare intents, 7 of the
77 are cut to a fifth of their training rows. distilgpt2 has a rate of 0.0003, and takes the first
32 tokens of 960 problems, with its vocabulary cut to the tokens that occur.
"""

import random
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from functools import cache
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, linear
from torch.nn.utils.rnn import pad_sequence

from benchmarks.accuracy import fine_tunes
from benchmarks.accuracy.healthy_jobs import Job

Row = tuple[int, ...]  # of tokens
Example = tuple[Row, int]  # and its label
Build = Callable[..., Job]
TOKENS = 32


def chunks_of(examples: Sequence[Example], size: int, junk_rate: float) -> Iterator[list[Example]]:
    """Shuffled by torch's seed. With chance `junk_rate`, half of the rows repeat a phrase."""
    draw = random.Random(torch.initial_seed())
    stream = cycle(draw.sample(examples, len(examples)))
    while True:
        chunk, length = list(islice(stream, size)), draw.randint(2, 6)
        first = chunk[0][0]
        phrase = first[draw.randrange(len(first)) :][:length]
        if draw.random() < junk_rate:
            for index, (row, label) in enumerate(chunk[: size // 2]):
                chunk[index] = (phrase * TOKENS)[: len(row)], label
        yield chunk


def frozen(body: nn.Module) -> Callable[[Row], Tensor]:
    body.eval().requires_grad_(False)
    return cache(lambda row: body(torch.tensor([row])).last_hidden_state[0])


class IntentTop(nn.Module):
    """BERT's last layer and its classifier, which reads the first token alone."""

    def __init__(self, layer: Any, pooler: Any, intents: int) -> None:
        super().__init__()
        self.layer, self.pooler, width = layer, pooler, pooler.dense.out_features
        self.classifier = nn.Sequential(nn.Dropout(0.1), nn.Linear(width, intents))

    def forward(self, rows: list[Tensor]) -> Tensor:
        hidden = pad_sequence(rows, batch_first=True)
        mask = hidden.any(2)[:, None, None]
        first = self.layer.attention(hidden, attention_mask=mask)[0][:, :1]
        logits: Tensor = self.classifier(self.pooler(self.layer.feed_forward_chunk(first)))
        return logits


def banking77(folder: Path, *, rare: bool = False) -> Build:
    """Accuracy on the test set, or with `rare` the recall of 7 intents that are cut to a fifth."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(fine_tunes.MINILM)
    body: Any = transformers.AutoModel.from_pretrained(fine_tunes.MINILM)
    layer, body.encoder.layer = body.encoder.layer[-1], body.encoder.layer[:-1]
    pooler, body.pooler = body.pooler, None
    lower = frozen(body)
    *splits, intents = fine_tunes.read_banking77(folder)

    def encode(query: dict[str, str]) -> Example:
        tokens = tokenizer(query["text"], truncation=True, max_length=TOKENS)["input_ids"]
        return tuple(tokens), intents.index(query["category"])

    train, test = (list(map(encode, split)) for split in splits)
    if rare:
        train = [example for i, example in enumerate(train) if example[1] % 11 or i % 5 == 0]
    test = [example for example in test if example[1] % 11 == 0] if rare else test[::3]

    def build(junk_rate: float = 0, rows_a_chunk: int = 8) -> Job:
        model = IntentTop(deepcopy(layer), deepcopy(pooler), len(intents))
        chunks = chunks_of(train, rows_a_chunk, junk_rate)

        def guess(examples: list[Example]) -> tuple[Tensor, Tensor]:
            rows, labels = zip(*examples, strict=True)
            return model([lower(row) for row in rows]), torch.tensor(labels)

        def accuracy() -> Tensor:
            model.eval()
            logits, labels = guess(test)
            return 100 * (logits.argmax(1) == labels).float().mean()

        return Job(
            model.train(), lambda _: cross_entropy(*guess(next(chunks))), accuracy, 2e-3, 200
        )

    return build


class LanguageTop(nn.Module):
    """GPT-2's last layer, and its frozen head."""

    def __init__(self, layer: nn.Module, norm: nn.Module, head: Tensor) -> None:
        super().__init__()
        self.layer, self.norm, self.head = layer, norm, head

    def forward(self, hidden: Tensor) -> Tensor:
        return linear(self.norm(self.layer(hidden)), self.head)


def gsm8k(folder: Path) -> Build:
    """The test loss. The head keeps only the tokens that occur, since it is most of the work."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(fine_tunes.DISTILGPT2)
    body: Any = transformers.AutoModel.from_pretrained(fine_tunes.DISTILGPT2, use_cache=False)
    layer, body.h = body.h[-1], body.h[:-1]
    norm, body.ln_f = body.ln_f, nn.Identity()
    lower = frozen(body)
    train, test = (
        [tuple(row[:TOKENS]) for row in fine_tunes.read_gsm8k(folder, split, tokenizer)[:count]]
        for split, count in (("train", 960), ("test", 100))
    )
    vocabulary = torch.tensor(train + test).unique()
    head = body.wte.weight[vocabulary]

    def build(junk_rate: float = 0) -> Job:
        model = LanguageTop(deepcopy(layer), deepcopy(norm), head)
        chunks = chunks_of([(row, 0) for row in train], 4, junk_rate)

        def loss_on(rows: list[Row]) -> Tensor:
            logits = model(torch.stack([lower(row)[:-1] for row in rows]))
            targets = torch.searchsorted(vocabulary, torch.tensor(rows))[:, 1:]
            return cross_entropy(logits.flatten(0, 1), targets.flatten())

        def test_loss() -> Tensor:
            model.eval()
            return loss_on(test)

        return Job(
            model.train(), lambda _: loss_on([row for row, _ in next(chunks)]), test_loss, 3e-4, 60
        )

    return build
