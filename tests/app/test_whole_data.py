"""Data is read whole, or the user is told what is missing."""

import io
import os
import pickle
import shutil
import tarfile
import zipfile

import numpy as np
import pyarrow.parquet
import pytest
from PIL import Image
from test_data import load, png, write_binary, write_parquet, write_python, written
from test_image_files import contents, idx, numbered, save

from dist_medoid._app.data.archives import open_archive
from dist_medoid._app.errors import UserError

from helpers import QUICK, cli

FILES = {f"{'ab'[i % 2]}/{i}.png": png(numbered(i)) for i in range(50)}


def tar_of(files, mode="w"):
    """A member's content is its bytes, or the type and target of a link."""
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode=mode) as archive:
        for name, content in files:
            member = tarfile.TarInfo(name)
            if isinstance(content, bytes):
                member.size = len(content)
            else:
                member.type, member.linkname = content
            archive.addfile(member, io.BytesIO(content) if member.size else None)
    return packed.getvalue()


def zip_of(files):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in files:
            archive.writestr(name, content)
    return packed.getvalue()


def flipped(content, position, bit=0):
    return content[:position] + bytes([content[position] ^ 1 << bit]) + content[position + 1 :]


def test_a_flipped_bit_in_a_tars_header_stops_the_run(tmp_path, capsys):
    (path := tmp_path / "set.tar").write_bytes(flipped(tar_of(FILES.items()), 35 * 1024))
    assert cli("train", *QUICK, "--batch-size=8", "--data", path, "--out", tmp_path / "run") == 2
    assert "a header can't be read (bad checksum), after 'a/34.png'" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


TAR, GZIPPED = tar_of(FILES.items()), tar_of(FILES.items(), "w:gz")
DAMAGED = {
    "zeroed.tar": (TAR[:4096] + bytes(4096) + TAR[8192:], "beyond an end marker"),
    "joined.tar": (TAR + tar_of([("a/more.png", b"")]), "beyond an end marker"),
    "checksum.tgz": (flipped(GZIPPED, len(GZIPPED) - 6), "CRC check failed"),
    "joined.zip": (zip_of([("a/more.png", b"")]) + zip_of(FILES.items()), "list leaves out"),
    "twice.tar": (tar_of([*FILES.items(), ("./a/0.png", b"?")]), "two different members"),
    "covered.tar": (tar_of([*FILES.items(), ("a", b"?")]), "inside a file"),
    "symbolic.tar": (
        tar_of([*FILES.items(), ("a/far.png", (tarfile.SYMTYPE, "/photos/far.png"))]),
        "a/far.png: it links to nothing in the archive",
    ),
    "hard.tar": (
        tar_of([*FILES.items(), ("a/far.png", (tarfile.LNKTYPE, "gone.png"))]),
        "a/far.png: it links to nothing in the archive",
    ),
}


@pytest.mark.parametrize("name", DAMAGED)
def test_an_archive_that_would_lose_a_file_is_refused(tmp_path, name):
    content, message = DAMAGED[name]
    with pytest.raises(UserError, match=message):
        load(save(tmp_path, {name: content}) / name)


def test_no_flipped_bit_takes_a_file_out_of_a_zip(tmp_path):
    whole, path = zip_of([(name, b"x") for name in ("a.", "b.", "c.")]), tmp_path / "set.zip"
    counts = set()
    for position in range(whole.index(b"PK\x01\x02"), len(whole)):
        for bit in range(8):
            path.write_bytes(flipped(whole, position, bit))
            try:
                counts.add(len(open_archive(path).content))
            except UserError:
                counts.add("refused")
    assert counts == {3, "refused"}


def test_links_in_an_archive_are_followed(tmp_path):
    members = [
        ("train/a/1.png", (tarfile.SYMTYPE, "../../.store/1.png")),
        (".store/1.png", png(numbered(1))),
        (".store/b/2.png", png(numbered(2))),
        (".store/b/2.png", (tarfile.LNKTYPE, ".store/b/2.png")),
        ("train/b", (tarfile.SYMTYPE, "../.store/b")),
        ("test/b/3.png", (tarfile.LNKTYPE, "./.store/b/2.png")),
    ]
    data = load(save(tmp_path, {"set.tar": tar_of(members)}) / "set.tar")
    assert contents(data) == [[(1, 0), (2, 1)], [(2, 1)]]
    assert data.notes == ()


@pytest.mark.parametrize("spare", ["val/a", "training/a", "extra/a", "unsorted"])
def test_a_folder_of_images_that_is_not_used_is_counted(tmp_path, spare):
    names = ["train/a/1.png", "train/b/2.png", "test/a/3.png", f"{spare}/4.png"]
    (note,) = load(save(tmp_path, dict.fromkeys(names, numbered(1)))).notes
    assert note.startswith("1 file(s) are left out")
    assert note.endswith(f"{spare}/4.png")


@pytest.mark.parametrize(
    ("write", "pattern", "spare"),
    [
        (write_parquet, "*/test-*", "validation-00000-of-00001.parquet"),
        (write_parquet, "*/train-*", "train_more.parquet"),
        (write_python, "data_batch_5", "data_batch_6"),
    ],
)
def test_a_file_of_samples_that_is_not_used_is_counted(tmp_path, write, pattern, spare):
    folder = written(tmp_path, write)
    assert load(folder).notes == ()
    shutil.copy(path := next(folder.glob(pattern)), path.with_name(spare))
    (note,) = load(folder).notes
    assert note.endswith(f"such as {path.with_name(spare)}")


def test_a_third_split_of_idx_files_is_counted(tmp_path):
    for split in ("train", "t10k", "val"):
        images, labels = np.stack([numbered(1), numbered(2)]), np.array([0, 1], "u1")
        files = {f"{split}-images-idx3-ubyte": images, f"{split}-labels-idx1-ubyte": labels}
        save(tmp_path, {name: idx(array) for name, array in files.items()})
    assert load(tmp_path).notes[0].startswith("2 file(s) are left out")


def test_a_missing_parquet_shard(tmp_path):
    path = next((folder := written(tmp_path, write_parquet)).glob("*/train-*"))
    for number in (0, 2):
        shutil.copy(path, path.with_name(f"train-0000{number}-of-00003.parquet"))
    path.unlink()
    with pytest.raises(UserError, match="one of 3 train files, and 1 of them are missing"):
        load(folder)


def test_a_parquet_files_checksums_are_checked(tmp_path):
    path = next((folder := written(tmp_path, write_parquet)).glob("*/train-*"))
    pyarrow.parquet.write_table(pyarrow.parquet.read_table(path), path, write_page_checksum=True)
    path.write_bytes(flipped(path.read_bytes(), 5000))
    with pytest.raises(UserError, match=r"damaged.*checksum"):
        load(folder)


def test_cifar_files_that_look_whole_and_are_not(tmp_path):
    folder = written(tmp_path / "binary", write_binary)
    os.truncate(folder / "test_batch.bin", 3073 * 7)
    assert "test_batch.bin has 7 images, and CIFAR's has 10,000" in load(folder).notes[-1]
    folder = written(tmp_path / "python", write_python)
    with (folder / "test_batch").open("ab") as file:
        pickle.dump({}, file)
    with pytest.raises(UserError, match="data beyond its first batch"):
        load(folder)


@pytest.mark.parametrize("suffix", ["tif", "gif", "png"])
def test_further_frames_are_counted(tmp_path, suffix):
    first, second = (Image.fromarray(numbered(number)) for number in (1, 2))
    save(tmp_path, FILES)
    first.save(tmp_path / f"a/stack.{suffix}", save_all=True, append_images=[second])
    assert "1 image(s) have several frames or pages: the first is used" in load(tmp_path).notes
