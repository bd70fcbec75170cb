"""Data in every form that people hold it in."""

import io
import os
import pickle
import shutil
import sys
import tarfile

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import torch
from PIL import Image

from dist_medoid._app.data import dataset, images, load_data
from dist_medoid._app.errors import UserError


def make_splits(classes):
    random = np.random.default_rng(classes)
    return {
        name: (
            random.integers(256, size=(count, 32, 32, 3), dtype=np.uint8),
            random.permutation(count) % classes,
        )
        for name, count in (("train", 100), ("test", 20))
    }


def cifar_batches(splits, classes):
    pixels, labels = splits["train"]
    batches = {"train": splits["train"], "test": splits["test"]}
    if classes == 10:
        batches = {f"data_batch_{i + 1}": (pixels[i::5], labels[i::5]) for i in range(5)}
        batches["test_batch"] = splits["test"]
    for name, (pixels, labels) in batches.items():
        yield name, pixels.transpose(0, 3, 1, 2).reshape(-1, 3072), labels


def write_python(folder, splits, classes, protocol=2):
    for name, planes, labels in cifar_batches(splits, classes):
        batch = {b"data": planes, b"labels" if classes == 10 else b"fine_labels": labels.tolist()}
        (folder / name).write_bytes(pickle.dumps(batch, protocol))


def write_binary(folder, splits, classes):
    for name, planes, labels in cifar_batches(splits, classes):
        columns = [labels] if classes == 10 else [labels // 5, labels]
        (folder / f"{name}.bin").write_bytes(
            np.column_stack([*columns, planes]).astype("u1").tobytes()
        )


def png(pixels):
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "png")
    return file.getvalue()


def write_folders(folder, splits, classes):
    for name, (pixels, labels) in splits.items():
        for index, (image, label) in enumerate(zip(pixels, labels, strict=True)):
            path = folder / name / str(label) / f"{index}.png"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(png(image))


def write_parquet(folder, splits, classes):
    (folder / "plain_text").mkdir()
    for name, (pixels, labels) in splits.items():
        columns = {"img": [{"bytes": png(image), "path": None} for image in pixels]}
        columns["label" if classes == 10 else "fine_label"] = labels
        path = folder / "plain_text" / f"{name}-00000-of-00001.parquet"
        pyarrow.parquet.write_table(pyarrow.table(columns), path)


def written(tmp_path, write, classes=10, **options):
    folder = tmp_path / "parent" / "set"
    folder.mkdir(parents=True)
    write(folder, make_splits(classes), classes, **options)
    return folder


def load(path, **options):
    return load_data(str(path), **options)


def samples(pixels, labels):
    return sorted(
        zip(labels.tolist(), map(bytes, np.asarray(pixels).reshape(len(labels), -1)), strict=True)
    )


@pytest.mark.parametrize("classes", [10, 100])
def test_the_same_images_give_the_same_tensors_in_every_form(tmp_path, classes):
    loaded = []
    for write in (write_python, write_binary, write_folders, write_parquet):
        root = tmp_path / write.__name__
        folder = written(root, write, classes)
        packed = [
            shutil.make_archive(root / kind / "set", kind, folder.parent)
            for kind in ("gztar", "zip")
        ]
        loaded += [load(path) for path in (folder, folder.parent, *packed, root / "zip")]
        shutil.copy(packed[0], folder.parent)  # as torchvision leaves it
        loaded.append(load(folder.parent))
    first, splits = loaded[0], make_splits(classes)
    assert first.classes == classes
    assert samples(first.train_images, first.train_labels) == samples(*splits["train"])
    assert samples(first.test_images, first.test_labels) == samples(*splits["test"])
    for data in loaded:
        assert data.sha256 == first.sha256
        for key in ("train_images", "train_labels", "test_images", "test_labels"):
            assert torch.equal(getattr(data, key), getattr(first, key))


def test_python_2_pickles_as_the_published_archive_has(tmp_path):
    folder = written(tmp_path, write_python)
    expected = load(folder).sha256

    class Python2(pickle._Pickler):
        def save_text(self, text):
            raw = text if isinstance(text, bytes) else text.encode()
            self.write(pickle.BINSTRING + len(raw).to_bytes(4, "little") + raw)

        dispatch = pickle._Pickler.dispatch | {bytes: save_text, str: save_text}

    for path in folder.iterdir():
        batch, file = pickle.loads(path.read_bytes()), io.BytesIO()
        Python2(file, 2).dump(batch)
        path.write_bytes(file.getvalue().replace(b"numpy._core", b"numpy.core"))
    assert load(folder).sha256 == expected
    assert load(written(tmp_path / "new", write_python, protocol=5)).sha256 == expected


def test_untidy_image_folders(tmp_path):
    files = {
        "train/cat/grey.PNG": np.full((4, 4), 10, "u1"),
        "train/dog/more/rgba.png": np.full((4, 4, 4), (20, 20, 20, 255), "u1"),
        "val/cat/deep.png": np.full((4, 4), 30 << 8, "u2"),
    }
    for name, pixels in files.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_bytes(png(pixels))
    for stray in (
        "train/.DS_Store",
        "train/cat/._grey.PNG",
        "train/cat/Thumbs.db",
        "val/notes.txt",
    ):
        (tmp_path / stray).write_text("not an image")
    (tmp_path / "train/.ipynb_checkpoints").mkdir()
    data = load(tmp_path)
    assert data.train_images.shape == (2, 4, 4, 3)
    assert [image.unique().tolist() for image in (*data.train_images, *data.test_images)] == [
        [10],
        [20],
        [30],
    ]
    assert data.train_labels.tolist() == [0, 1]
    assert data.test_labels.tolist() == [0]

    (tmp_path / "train/dog/wide.png").write_bytes(png(np.zeros((4, 9), "u1")))
    with pytest.raises(UserError, match=r"wide.png is 9x4.*--image-size"):
        load(tmp_path)
    assert load(tmp_path, image_size=6).train_images.shape == (3, 6, 6, 3)


def test_data_is_decoded_once_never_written_to_and_read_again_when_changed(tmp_path, monkeypatch):
    folder = written(tmp_path, write_folders)
    listing = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    first = load(folder)
    assert listing == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    with monkeypatch.context() as patch:
        patch.delattr(images, "decode")
        assert load(folder).sha256 == first.sha256
    next(folder.glob("train/0/*")).write_bytes(png(np.zeros((32, 32, 3), "u1")))
    assert load(folder).sha256 != first.sha256


def test_a_damaged_or_unwritable_cache_is_no_obstacle(tmp_path, monkeypatch):
    folder = written(tmp_path, write_binary)
    monkeypatch.setenv("DIST_MEDOID_CACHE", str(tmp_path / "cache"))
    expected = load(folder).sha256
    (cached,) = (tmp_path / "cache").glob("*.pt")
    cached.write_bytes(b"junk")
    assert load(folder).sha256 == expected
    monkeypatch.setenv("DIST_MEDOID_CACHE", str(cached / "below-a-file"))
    assert load(folder).sha256 == expected


@pytest.mark.parametrize(
    ("write", "pattern", "keep"),
    [
        (write_python, "data_batch_3", 5000),
        (write_python, "test_batch", 0),
        (write_binary, "data_batch_3.bin", 5000),
        (write_binary, "data_batch_3.bin", 3073 * 2),
        (write_folders, "test/3/*", 200),
        (write_parquet, "*/test-*", 5000),
    ],
)
def test_a_truncated_file_is_named(tmp_path, write, pattern, keep):
    folder = written(tmp_path, write)
    path = next(folder.glob(pattern))
    os.truncate(path, keep)
    with pytest.raises(UserError, match=f"{path} is truncated"):
        load(folder)


@pytest.mark.parametrize("kind", ["gztar", "tar", "zip"])
def test_a_truncated_archive_is_named(tmp_path, kind):
    archive = shutil.make_archive(tmp_path / "set", kind, written(tmp_path, write_folders))
    size = os.stat(archive).st_size  # noqa: PTH116
    for keep in range(size * 9 // 10 // 512 * 512, size * 9 // 10 - 6000, -512):
        os.truncate(archive, keep)
        with pytest.raises(UserError, match=f"{archive} is truncated"):
            load(archive)


def test_one_data_set_is_never_put_in_anothers_place(tmp_path):
    folder = written(tmp_path, write_python)
    with pytest.raises(UserError, match="or an existing path"):
        load("cifar-10")
    with pytest.raises(UserError, match="found no data set"):
        load(tmp_path)
    shutil.copytree(folder, folder.with_name("other"))
    with pytest.raises(UserError, match=r"several data sets \(other, set\)"):
        load(folder.parent)
    (folder / "data_batch_2").unlink()
    with pytest.raises(UserError, match="data_batch_2 is missing"):
        load(folder)


def test_a_test_class_that_training_lacks(tmp_path):
    folder = written(tmp_path, write_folders)
    (folder / "test/3").rename(folder / "test/three")
    with pytest.raises(UserError, match="'three' is a class that"):
        load(folder)


def test_pickles_run_no_code(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    folder = written(tmp_path, write_python)
    (folder / "data_batch_1").write_bytes(pickle.dumps(MakesAFolder()))
    with pytest.raises(UserError, match=r"it would run .*mkdir"):
        load(folder)
    assert not (tmp_path / "made").exists()


def test_archives_cannot_write_outside_their_folder(tmp_path):
    archive = tmp_path / "inner" / "set.tar"
    archive.parent.mkdir()
    for name in ("../escaped", str(tmp_path / "escaped")):
        with tarfile.open(archive, "w") as tar:
            tar.addfile(tarfile.TarInfo(name), io.BytesIO())
        with pytest.raises(UserError, match="points outside"):
            load(archive)
    assert not (tmp_path / "escaped").exists()


def test_oversized_input_is_refused_before_it_is_read(tmp_path):
    folder = written(tmp_path, write_binary)
    os.truncate(folder / "test_batch.bin", dataset.MOST_BYTES + 1)  # sparse, so it takes no room
    header = tarfile.TarInfo("train")
    header.size = dataset.MOST_BYTES + 1
    (tmp_path / "claims.tar").write_bytes(header.tobuf() + bytes(1024))
    for path in (folder, tmp_path / "claims.tar"):
        with pytest.raises(UserError, match="over the limit of 8 GiB"):
            load(path)


def test_parquet_without_its_extra(tmp_path, monkeypatch):
    folder = written(tmp_path, write_parquet)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(UserError, match="'parquet' extra"):
        load(folder)
