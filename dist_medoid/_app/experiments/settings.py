"""The synthetic example's settings, apart from its code so that --help is quick."""

from pathlib import Path
from typing import Annotated

from pydantic import Field, PositiveFloat

from ..schema import Schema


class SyntheticSettings(Schema):
    runs: Annotated[int, Field(gt=0, le=10_000)] = 200
    """Monte Carlo runs."""
    steps: Annotated[int, Field(gt=0, le=100_000)] = 1000
    """Steps in each run."""
    scale: PositiveFloat = 3
    """The scale of each sample's noise."""
    alpha: Annotated[float, Field(ge=0.1, le=2)] = 1
    """The noise's tail index. 1 is the paper's Cauchy noise, and 2 is Gaussian."""
    batch_size: Annotated[int, Field(gt=0, le=16_384)] = 512
    """Samples in a step."""
    chunks: Annotated[int, Field(gt=0, le=128)] = 4
    """M, the chunks in a batch."""
    lr: PositiveFloat = 0.01
    """The learning rate."""
    clip: PositiveFloat = 2
    """The threshold of clipped SGD and of R-CSGD-Mini."""
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    """Fixes the noise, which is the same for every method."""
    out: Path = Path("runs/synthetic")
    """The folder for the plot and the table."""
