"""What to ask of SLURM."""

import datetime
import re

from pydantic import NonNegativeInt, PositiveInt, ValidationInfo, field_validator

from ..console import one_line
from ..schema import Schema

# Set from the options below, or needed as they are for requeueing and for finding the jobs.
_RESERVED = ("array", "error", "job-name", "no-requeue", "nodes", "ntasks", "output", "signal")


class Cluster(Schema):
    partition: str | None = None
    """The partition."""
    account: str | None = None
    """The account to charge."""
    qos: str | None = None
    """The quality of service."""
    time: str = "240"
    """A job's time limit, in any of sbatch's forms, such as minutes or D-H:MM:SS. A longer run
    is saved and requeued."""
    nodes: PositiveInt = 1
    """Nodes on offer to each run."""
    gpus_per_node: NonNegativeInt = 0
    """GPUs on offer on each node. A run asks for one a rank."""
    gpu_type: str | None = None
    """The kind of GPU, such as a100."""
    ranks_per_node: PositiveInt | None = None
    """Ranks on offer on each node (default: one a GPU, or 1)."""
    cpus_per_rank: PositiveInt = 1
    """CPU cores for each rank."""
    mem: str | None = None
    """Memory on each node, such as 32G."""
    constraint: str | None = None
    """The node features to require."""
    max_parallel: PositiveInt | None = None
    """The most jobs of this submission to run at once."""
    warning_seconds: PositiveInt = 120
    """How long before the time limit to save and requeue."""
    setup: tuple[str, ...] = ()
    """A shell line to run before the ranks start, such as 'module load cuda'."""
    sbatch_arg: tuple[str, ...] = ()
    """One more option for sbatch, as in --sbatch-arg=--mail-type=FAIL."""
    srun_arg: tuple[str, ...] = ()
    """One more option for srun, as in --srun-arg=--cpu-bind=none."""

    @property
    def offered_per_node(self) -> int:
        return self.ranks_per_node or self.gpus_per_node or 1

    @property
    def ranks(self) -> int:
        return self.nodes * self.offered_per_node

    @property
    def minutes(self) -> int:
        days, _, clock = self.time.rpartition("-")
        parts = list(map(int, clock.split(":")))
        # After days the clock starts with hours. Without, only a clock of three parts does.
        hours, minutes, seconds, *_ = [*([] if days or len(parts) == 3 else [0]), *parts, 0, 0]
        return (int(days or 0) * 24 + hours) * 60 + minutes + -(-seconds // 60)

    @property
    def asks_for_gpus_itself(self) -> bool:
        return any(re.match(r"--(gpus|gres=.*gpu|tres-per)", option) for option in self.sbatch_arg)

    def device_for(self, wanted: str) -> str:
        """Resolve `auto`, since a job that was given GPUs must not fall back on its CPUs."""
        return "gpu" if self.gpus_per_node and wanted == "auto" else wanted

    def shape(self, chunks: int) -> tuple[int, int]:
        """Choose nodes and ranks a node: the most ranks that divide `chunks`, on fewest nodes."""
        shapes = [
            (nodes, each)
            for nodes in range(1, min(self.nodes, chunks) + 1)
            for each in range(1, min(self.offered_per_node, chunks) + 1)
            if chunks % (nodes * each) == 0
        ]
        return max(shapes, key=lambda shape: (shape[0] * shape[1], -shape[0]))

    @field_validator("time", "mem", "partition", "account", "qos", "gpu_type", mode="before")
    @classmethod
    def _number_as_text(cls, value: object) -> object:
        return str(value) if isinstance(value, int | datetime.time) else value

    @field_validator("*")
    @classmethod
    def _on_one_line(cls, value: object, about: ValidationInfo) -> object:
        """Refuse line breaks. After one, the rest of an #SBATCH line would run as shell."""
        for text in value if isinstance(value, tuple) else [value]:
            if about.field_name != "setup" and one_line(text) != str(text):
                raise ValueError(f"can't hold a line break or a control character: {text!r}")
        return value

    @field_validator("time")
    @classmethod
    def _known_time_form(cls, time: str) -> str:
        if not re.fullmatch(r"(\d{1,9}-)?\d{1,9}(:\d{1,9}){0,2}", time):
            raise ValueError(
                f"must be minutes, M:SS, H:MM:SS, D-H, D-H:MM or D-H:MM:SS, not {time!r}"
            )
        return time

    @field_validator("setup")
    @classmethod
    def _no_credentials(cls, lines: tuple[str, ...]) -> tuple[str, ...]:
        if any(re.search(r"WANDB_API_KEY=[\"']?\w|wandb login +\w", line) for line in lines):
            raise ValueError(
                "these lines are stored in the job script, so they can't hold a W&B key; "
                "export it before you submit, or run `wandb login` once"
            )
        return lines

    @field_validator("sbatch_arg")
    @classmethod
    def _long_options(cls, options: tuple[str, ...]) -> tuple[str, ...]:
        for option in options:
            if not (match := re.fullmatch(r"--([a-z][\w-]*)(=.+)?", option)):
                raise ValueError(f"must look like --name or --name=value, not {option!r}")
            if match[1].startswith(_RESERVED):
                raise ValueError(f"--{match[1]} is set by dist-medoid")
        return options
