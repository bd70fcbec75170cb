"""The inputs of the programs that read pictures, volumes or a graph."""

import json
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np

from benchmarks.programs.inputs import Inputs

IMAGES, _TEST_IMAGES, BOXES, CAPTIONS = 1920, 80, 120, 480
_BOX = 4, 4, 24, 24  # of a picture's 32 x 32


def images(inputs: Inputs, folder: Path) -> None:
    for split, count in {"train": IMAGES, "test": _TEST_IMAGES}.items():
        for kind in (inputs.cifar10 / split).iterdir():
            (target := folder / split / kind.name).mkdir(parents=True)
            for image in sorted(kind.iterdir())[: count // 10]:
                shutil.copy(image, target)


def unet(_: Inputs, folder: Path) -> None:
    config = {
        "sample_size": 8,
        "layers_per_block": 1,
        "block_out_channels": [16, 32],
        "norm_num_groups": 8,
        "down_block_types": ["DownBlock2D", "AttnDownBlock2D"],
        "up_block_types": ["AttnUpBlock2D", "UpBlock2D"],
    }
    (folder / "config.json").write_text(json.dumps(config))


def boxes(inputs: Inputs, folder: Path) -> None:
    """Both as COCO has them and as YOLO does."""
    (folder / "annotations").mkdir()
    for name, split, each in ("train2017", "train", BOXES // 10), ("val2017", "test", 1):
        (folder / name).mkdir()
        images, found = [], []
        for index, (label, file) in enumerate(_pictures(inputs, split, each)):
            (copy := folder / name / f"{index}.jpg").write_bytes(file.read_bytes())
            copy.with_suffix(".txt").write_text(f"{label} 0.5 0.5 0.75 0.75\n")
            images.append({"id": index, "file_name": copy.name, "width": 32, "height": 32})
            box = {"bbox": _BOX, "area": _BOX[2] * _BOX[3], "iscrowd": 0, "category_id": label}
            found.append({"id": index + 1, "image_id": index, **box})
        kinds = [{"id": label} for label in range(10)]
        coco = {"info": {}, "images": images, "annotations": found, "categories": kinds}
        (folder / f"annotations/instances_{name}.json").write_text(json.dumps(coco))
    (folder / "data.yaml").write_text("train: train2017\nval: val2017\nnc: 10\n")


def yolo_settings(_: Inputs, folder: Path) -> None:
    """With a font there, it downloads none."""
    (folder / "Ultralytics").mkdir()
    for name in ("Arial.ttf", "Arial.Unicode.ttf"):
        (folder / "Ultralytics" / name).touch()


def graph(_: Inputs, folder: Path) -> None:
    sparse, random, nodes = import_module("scipy.sparse"), np.random.default_rng(0), 12_288
    (raw := folder / "raw").mkdir()
    features = random.normal(size=(nodes, 64))
    splits = np.repeat([1, 1, 1, 1, 2, 3], nodes // 6)
    labels = features[:, :8].argmax(1)
    np.savez(raw / "reddit_data.npz", feature=features, label=labels, node_types=splits)
    edges = random.permutation(nodes), np.arange(nodes)
    sparse.save_npz(raw / "reddit_graph.npz", sparse.coo_matrix((np.ones(nodes), edges)))


def volumes(_: Inputs, folder: Path) -> None:
    nibabel, random = import_module("nibabel"), np.random.default_rng(0)
    for index in range(48):
        mask = np.zeros((40, 40, 40, 1), np.float32)
        mask[index // 2 : index // 2 + 12, 10:30, 10:30] = 1
        for name, volume in {"img": mask + random.random(mask.shape), "seg": mask}.items():
            nibabel.save(nibabel.Nifti1Image(volume, np.eye(4)), folder / f"{name}{index}.nii.gz")


def captions(inputs: Inputs, folder: Path) -> None:
    """With a model's configuration."""
    for split, each in ("train", CAPTIONS // 10), ("test", 1):
        rows = (f"{f}\ta photo of a {f.parent.name}\n" for _, f in _pictures(inputs, split, each))
        (folder / f"{split}.csv").write_text("filepath\ttitle\n" + "".join(rows))
    model = {
        "embed_dim": 32,
        "vision_cfg": {"image_size": 32, "layers": 2, "width": 64, "patch_size": 8},
        "text_cfg": {"context_length": 16, "width": 32, "heads": 2, "layers": 2},
    }
    (folder / "open_clip_config.json").write_text(json.dumps({"model_cfg": model}))


def _pictures(inputs: Inputs, split: str, each: int) -> list[tuple[int, Path]]:
    kinds = enumerate(sorted((inputs.cifar10 / split).iterdir()))
    return [(label, file) for label, kind in kinds for file in sorted(kind.iterdir())[:each]]
