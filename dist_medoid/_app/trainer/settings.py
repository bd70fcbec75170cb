"""One run's settings. Does not import torch until `check`, so that --help is quick."""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, field_validator
from typing_extensions import Self

from ..._rules.specs import check_has_its_clip, our_name
from .. import user_code
from ..errors import UserError
from ..files import expanded
from ..schema import Schema

DATA_NAMES = ("digits", "cifar10", "cifar100")
DEFAULT_CHUNKS = 4  # where no number of ranks suggests one
# Left at their defaults, these stay out of a folder's name, so that older runs are still found.
_LATER_KEYS = frozenset(
    {"loss", "optimizer", "fsdp", "train_samples"}
    | {"collate", "accumulate", "image_mean", "image_std", "fp16"}
)
CODE_KEYS = ("model", "data", "loss", "collate", "rule")
_ADAMW_LR = 1e-3
Text = Annotated[str, Field(min_length=1)]


class Experiment(Schema):
    """What decides the weights. A run can't resume with any of these changed."""

    model: Text = "small-cnn"
    """small-cnn, four-conv, resnet18 (the paper's), one of torchvision's classifiers, or
    FILE.py:FUNCTION or MODULE:FUNCTION that returns an nn.Module."""
    loss: Text | None = None
    """FILE.py:FUNCTION or MODULE:FUNCTION of (outputs, targets) (default: the model's own loss, or
    else cross-entropy)."""
    collate: Text | None = None
    """FILE.py:FUNCTION or MODULE:FUNCTION that makes a batch of a list of your samples, as by
    padding them."""
    rule: str = "medoid"
    """medoid, guard, guard-strict, mean, inlier-mean, median, median-lower, trimmed-mean, krum,
    multi-krum, geometric-median, centered-clipping or random. Some take options, as in
    krum:faulty=2. Or the paper's R-SGD-Mini, R-CSGD-Mini, MoM or SGD, or your own FILE.py:NAME."""
    exchange: Literal["auto", "allgather", "sharded", "sketch"] = "auto"
    """How gradients move between ranks. All but sketch are exact."""
    chunks: Annotated[int, Field(gt=0, le=4096)] | None = None
    """M, the chunks in a batch (default: the number of ranks, or 4 in one process)."""
    clip: PositiveFloat | None = None
    """Clip the aggregated gradient to this norm."""
    watch_only: bool = False
    """Report what the rule would choose, but step with the mean."""
    fault: tuple[str, ...] = ()
    """Inject sample-noise, sample-labels, scale, spike, noise, nan, bitflip, labels or device, as
    in sample-noise:alpha=1.5 or scale:chunk=0,factor=-10."""
    train_samples: PositiveInt | None = None
    """Train on this many samples, spread evenly over the set (default: all)."""
    batch_size: PositiveInt = 256
    """K, the samples in a step, over all chunks."""
    accumulate: PositiveInt = 1
    """Compute each rank's samples in this many parts, to save memory. The batch size and the
    chunks stay as they are."""
    fsdp: bool = False
    """Shard the model with FSDP2. Needs 2 ranks or more, and one for each chunk."""
    optimizer: Literal["sgd", "adamw"] = "sgd"
    """With adamw, the learning rate defaults to 0.001."""
    lr: Annotated[float, Field(gt=0, le=1e30)] = 0.1
    """The learning rate."""
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0
    """SGD's momentum."""
    weight_decay: Annotated[float, Field(ge=0, le=1e30)] = 0
    """The weight decay, which adamw decouples."""
    schedule: Literal["constant", "cosine", "linear"] = "constant"
    """The learning rate over the steps."""
    warmup_steps: NonNegativeInt = 0
    """Raise the learning rate from zero over this many steps."""
    augment: bool = False
    """Random crops and horizontal flips."""
    image_mean: tuple[float, ...] | None = None
    """Normalize with a pretrained model's own mean, for pixels from 0 to 1, as in
    0.485,0.456,0.406 (default: the data's)."""
    image_std: tuple[PositiveFloat, ...] | None = None
    """The deviation that goes with it, as in 0.229,0.224,0.225."""
    bf16: bool = False
    """Compute under bfloat16 autocast."""
    fp16: bool = False
    """Compute under float16 autocast, with a GradScaler. For cards without bfloat16, as the T4."""
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    """Fixes the initial weights, the batches and the faults."""


class Settings(Experiment):
    steps: PositiveInt = 400
    """The step to end on. Raise it to continue a finished run."""
    chunk_size: PositiveInt | None = None
    """R, the samples in a chunk, in place of the batch size, which is then R x M."""
    data: Text = "digits"
    """digits, cifar10, cifar100, the path of a folder or an archive, or FILE.py:FUNCTION or
    MODULE:FUNCTION that returns a (train, test) pair of data sets."""
    workers: Annotated[int, Field(ge=0, le=256)] = 0
    """DataLoader processes for each rank, if the data comes from a function."""
    data_mirror: str | None = None
    """The URL of a folder to download CIFAR's archive from."""
    image_size: Annotated[int, Field(gt=0, le=1024)] | None = None
    """Resize and crop the images to squares of this side."""
    out: Path | None = None
    """The folder to write to (default: one under runs/)."""
    eval_every: NonNegativeInt = 100
    """Steps between evaluations; 0 for the end only."""
    eval_samples: PositiveInt | None = None
    """Evaluate on this many samples (default: the whole test set)."""
    log_every: PositiveInt = 20
    """Steps between writes of metrics.jsonl, which has a line for every step."""
    checkpoint_every: NonNegativeInt = 1000
    """Steps between checkpoints; 0 for the end only."""
    keep_checkpoints: PositiveInt = 3
    """How many of the newest checkpoints to keep."""
    on_suspect: Literal["warn", "raise", "exclude", "ignore"] = "warn"
    """What to do when one rank keeps standing out. exclude leaves it out until it recovers."""
    on_drift: Literal["warn", "raise", "repair", "ignore"] | None = None
    """What to do when the ranks' weights differ: warn, raise, repair or ignore (default: warn,
    except under the mean)."""
    audit_every: PositiveInt | None = None
    """Steps between audits, in which all ranks replay one batch to find a faulty device. It also
    finds the samples behind an incident."""
    skip_checks: tuple[str, ...] = ()
    """A check to turn off, such as stalls or repeats."""
    device: Literal["auto", "cpu", "gpu", "cuda"] = "auto"
    """auto takes a GPU if there is one. gpu insists on one, of any kind, and cuda on CUDA."""
    share_gpus: bool = False
    """Let several ranks use one GPU. That tests a job of many ranks, and is slower than one."""
    compile: bool = False
    """Train under torch.compile. A resumed run may then round differently."""
    cudnn_benchmark: bool = False
    """Let cuDNN time its kernels, and take the quickest. Runs then don't repeat bit for bit."""
    threads: Annotated[int, Field(gt=0, le=4096)] | None = None
    """CPU threads a rank. Results repeat bit for bit only at equal counts."""
    timeout: Annotated[float, Field(gt=0, le=1e7)] = 600
    """Seconds to wait for a silent rank before the run fails."""
    wandb: Literal["off", "online", "offline"] = "off"
    """Track the run in Weights & Biases."""
    wandb_project: Text = "dist-medoid"
    """The W&B project."""
    wandb_entity: Text | None = None
    """The W&B user or team."""
    wandb_group: Text | None = None
    """The W&B group (default for a comparison: its folder's name)."""
    wandb_name: Text | None = None
    """The W&B run's name (default: the folder's name, or the method and seed)."""
    wandb_method: Text | None = None
    """`method` in the W&B run's config, to group by (default: the rule, or the method's name)."""
    wandb_condition: Text | None = None
    """`condition` in that config (default: the faults, or the condition's name)."""

    @classmethod
    def parse(cls, values: Mapping[str, Any], where: str = "") -> Self:
        settings = super().parse(values, where)
        try:
            check_has_its_clip(settings.rule, settings.clip)
        except ValueError as error:
            raise UserError(f"{where}: {error}" if where else str(error)) from None
        if settings.chunk_size and "batch_size" in settings.model_fields_set:
            raise UserError("give batch_size or chunk_size, and not both")
        settings = settings.but(rule=our_name(settings.rule))
        if settings.optimizer == "adamw" and "lr" not in settings.model_fields_set:
            return settings.but(lr=_ADAMW_LR)
        return settings

    @field_validator(*CODE_KEYS)
    @classmethod
    def _anchored(cls, text: str | None) -> str | None:
        if text is not None and text.endswith(".py"):
            raise ValueError(f"name the function too, as in {text}:FUNCTION")
        return text and user_code.anchored(text)

    @field_validator("image_mean", "image_std", mode="before")
    @classmethod
    def _by_channel(cls, values: object) -> object:
        if isinstance(values, str):
            return re.split(r"[,\s]+", values.strip("[]() "))
        return [values] if isinstance(values, int | float) else values

    @field_validator("loss", "collate")
    @classmethod
    def _names_a_function(cls, text: str | None) -> str | None:
        if text is not None and not user_code.is_reference(text):
            raise ValueError(f"must be FILE.py:FUNCTION or MODULE:FUNCTION, not {text!r}")
        return text

    @field_validator("data_mirror")
    @classmethod
    def _plain_url(cls, url: str | None) -> str | None:
        if url is not None:
            parts = urlsplit(url)
            if parts.scheme not in ("http", "https") or "@" in parts.netloc or parts.query:
                raise ValueError(
                    "must be an http(s) URL with no password or query, since settings are stored"
                )
        return url

    @property
    def folder(self) -> Path:
        if self.out is not None:
            return self.out
        unset = _LATER_KEYS - self.model_dump(exclude_defaults=True).keys()
        named = {key: value for key, value in self.experiment().items() if key not in unset}
        digest = hashlib.sha256(repr((named, self.data)).encode()).hexdigest()
        model = re.sub(r"(\.py)?:", "-", user_code.short_name(self.model))
        rule = self.rule.rpartition(":")[2] if user_code.is_reference(self.rule) else self.rule
        return Path("runs", f"{model}-{rule.partition(':')[0].strip()}-{digest[:8]}")

    @property
    def condition(self) -> str:
        return " + ".join(self.fault) or "clean"

    @property
    def work(self) -> int:
        """The samples that the whole run computes."""
        return self.steps * self.batch_size

    def with_chunks(self, chunks: int) -> Self:
        """Which settles the batch size too."""
        batch_size = self.chunk_size * chunks if self.chunk_size else self.batch_size
        return self.but(chunks=chunks, batch_size=batch_size, chunk_size=None)

    def experiment(self) -> dict[str, Any]:
        return self.model_dump(mode="json", include=set(Experiment.model_fields))

    def but(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def with_absolute_paths(self) -> Self:
        is_path = self.data not in DATA_NAMES and not user_code.is_reference(self.data)
        data = str(expanded(self.data).absolute()) if is_path else self.data
        return self.but(data=data, out=self.folder.absolute())

    def changes_from(self, earlier: "Settings", *more_keys: str) -> list[str]:
        """How the experiment differs. A user's file that has only moved is no change."""
        changes = []
        for key in (*Experiment.model_fields, *more_keys):
            before, now = getattr(earlier, key), getattr(self, key)
            file = user_code.file_of(before) if key in CODE_KEYS and before and now else None
            if file and not file.exists():
                before, now = map(user_code.short_name, (before, now))
            if before != now:
                before, now = (list(v) if isinstance(v, tuple) else v for v in (before, now))
                changes.append(f"{key} was {before!r}, and is now {now!r}")
        return changes

    def check(self, ranks: int) -> None:
        """What can be checked once `chunks` is resolved, and before any data is read."""
        from ..._compat import why_no_fsdp_rule
        from ..._config import Config
        from ..._monitor.checks import check_names
        from ..._rules import GradientRule
        from ..._rules.names import resolve_rule
        from .faults import parse_fault
        from .models import check_model_name

        assert self.chunks is not None
        check_model_name(self.model)
        try:
            Config.among(vars(self)).check(ranks)
            check_names(self.skip_checks)
            for spec in self.fault:
                if ((fault := parse_fault(spec, self.chunks)).rank or 0) >= ranks:
                    raise ValueError(f"rank in fault {spec!r} must be from 0 to {ranks - 1}")
                if fault.kind == "device" and self.compile:
                    raise ValueError("the device fault strikes kernels that --compile replaces")
        except ValueError as error:
            raise UserError(str(error)) from None
        if self.fsdp and ranks < max(self.chunks, 2):
            raise UserError(
                f"--fsdp needs 2 ranks or more, and one for each chunk: there are {ranks} rank(s) "
                f"for {self.chunks} chunk(s)"
            )
        if self.fsdp and isinstance(resolve_rule(self.rule, self.chunks), GradientRule):
            raise UserError("a GradientRule needs whole gradients, which --fsdp never holds")
        if self.fsdp and (reason := why_no_fsdp_rule()):
            raise UserError(f"--fsdp can't be used: {reason}")
        if self.bf16 and self.fp16:
            raise UserError("give --bf16 or --fp16, and not both")
        if self.optimizer == "adamw" and self.momentum:
            raise UserError("momentum is for sgd: adamw keeps its own, with betas of 0.9 and 0.999")
        self._check_preparation()
        if self.batch_size < 2 * (parts := max(self.chunks, ranks) * self.accumulate):
            raise UserError(
                f"batch_size {self.batch_size} is too small for {parts} parts: "
                "BatchNorm needs 2 samples in each"
            )

    def _check_preparation(self) -> None:
        if (self.image_mean is None) != (self.image_std is None):
            raise UserError("--image-mean and --image-std go together: give both")
        if not user_code.is_reference(self.data):
            if self.collate:
                raise UserError(f"--collate is for --data FILE.py:FUNCTION, and not {self.data}")
        elif self.augment or self.image_size or self.image_mean:
            flags = (
                "--image-mean and --image-std" if self.image_mean else "--augment and --image-size"
            )
            raise UserError(f"{flags} don't reach into {self.data}: transform the data there")


def with_code_beside(values: Mapping[str, Any], file: Path) -> dict[str, Any]:
    """A settings file may name Python files that lie next to it, from any working directory."""
    return {
        key: user_code.anchored(value, file.parent)
        if key in CODE_KEYS and isinstance(value, str)
        else value
        for key, value in values.items()
    }
