"""Image files of every depth, in the layouts that people keep them in."""

import gzip
import os
import resource
import shutil
import struct
import zlib

import numpy as np
import psutil
import pytest
import torch
from PIL import Image
from test_data import load, png

from dist_medoid._app.data import dataset
from dist_medoid._app.errors import UserError

from helpers import QUICK, cli
from ranks import exit_codes, started

RAMP = np.arange(256).reshape(16, 16)


def save(root, files):
    for name, content in files.items():
        (path := root / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, bytes):
            path.write_bytes(content)
        else:
            Image.fromarray(content).save(path)
    return root


def pair(root, first, second, suffix="png"):
    """Two images as they are read, with the data set's notes."""
    names = [f"{name}.{suffix}" for name in ("train/a/1", "train/b/2", "test/a/3")]
    data = load(save(root, dict(zip(names, [first, second, first], strict=True))))
    return data.train_images.numpy().astype(int), " ".join(data.notes)


def deep_png(values):
    """Pillow can't write 16-bit colour."""

    def chunk(kind, body):
        return (
            struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        )

    height, width, bands = values.shape
    header = struct.pack(">IIBBBBB", width, height, 16, {2: 4, 3: 2, 4: 6}[bands], 0, 0, 0)
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in values)
    parts = [(b"IHDR", header), (b"IDAT", zlib.compress(rows)), (b"IEND", b"")]
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*part) for part in parts)


@pytest.mark.parametrize(
    ("values", "suffix"),
    [
        (RAMP.astype("u2"), "png"),
        ((RAMP * 16 + 15).astype("u2"), "png"),
        ((RAMP * 4).astype("u2"), "tif"),
        ((RAMP * 257).astype("u2"), "png"),
        ((RAMP / 255).astype("f4"), "tif"),
        (RAMP.astype("f4"), "tif"),
        ((RAMP * 1e-5).astype("f4"), "tif"),
    ],
)
def test_deep_images_keep_256_levels_on_one_scale(tmp_path, values, suffix):
    dark = np.where(RAMP < 64, values, 0).astype(values.dtype)
    (bright, dim), notes = pair(tmp_path, values, dark, suffix)
    assert bright[..., 1].tolist() == RAMP.tolist()
    assert dim.max() == 63
    assert "3 image(s) have more than 8 bits" in notes


def test_signed_values_and_nan(tmp_path):
    signed = (RAMP * 8 - 1000).astype("i4")
    assert pair(tmp_path, signed, signed, "tif")[0][0, ..., 0].tolist() == RAMP.tolist()
    with pytest.raises(UserError, match=r"2.tif.*NaN"):
        pair(tmp_path / "nan", signed, np.full((16, 16), np.nan, "f4"), "tif")


@pytest.mark.parametrize("factor", [1, 16, 257])
@pytest.mark.parametrize("bands", [2, 3, 4])
def test_sixteen_bit_colour(tmp_path, factor, bands):
    colour = np.dstack([RAMP, RAMP.T, 255 - RAMP] if bands > 2 else [RAMP])
    opaque = [] if bands == 3 else [np.full_like(RAMP, 65535)]
    content = deep_png(np.dstack([colour * factor, *opaque]))
    assert (pair(tmp_path, content, content)[0][0] == colour).all()


@pytest.mark.parametrize(("inks", "background"), [((0, 0), 255), ((255, 255), 0), ((0, 255), 128)])
def test_a_drawing_on_a_transparent_ground_stays_visible(tmp_path, inks, background):
    drawings = [np.dstack([np.full_like(RAMP, ink)] * 3 + [RAMP]).astype("u1") for ink in inks]
    for ours, ink in zip(pair(tmp_path, *drawings)[0], inks, strict=True):
        assert ours[..., 0] == pytest.approx(background + (ink - background) * RAMP / 255, abs=0.5)


def test_a_palettes_transparency(tmp_path):
    image = Image.fromarray((RAMP % 2).astype("u1"), "P")
    image.putpalette([0] * 6)
    image.save(tmp_path / "black.png", transparency=0)
    content = (tmp_path / "black.png").read_bytes()
    assert (pair(tmp_path / "set", content, content)[0][0, ..., 0] == 255 * (1 - RAMP % 2)).all()


def numbered(number):
    """An image whose first pixel says which it is."""
    return np.array([[number, 255]], "u1")


def contents(data):
    return [
        sorted(zip(images[:, 0, 0, 0].tolist(), labels.tolist(), strict=True))
        for images, labels in [
            (data.train_images, data.train_labels),
            (data.test_images, data.test_labels),
        ]
    ]


def test_blank_images_and_files_left_out_are_counted_on_every_run(tmp_path, capsys):
    files = {f"{s}/{i % 2}/{i}.png": numbered(i) for s in ("train", "test") for i in range(32)}
    files |= {"train/0/blank.png": np.zeros((1, 2), "u1"), "train/1/photo.jfif": numbered(9)}
    files |= {"train/0/photo.heic": b"?", "train/stray.png": numbered(0), "test/0/.DS_Store": b""}
    save(tmp_path / "set", files)
    for run in ("first", "cached"):
        assert (
            cli("train", *QUICK, "--steps=1", "--data", tmp_path / "set", "--out", tmp_path / run)
            == 0
        )
        errors = capsys.readouterr().err
        assert "1 of 66 images are blank" in errors
        assert "2 file(s) are left out" in errors


def test_an_earlier_releases_cache_is_renewed(tmp_path, monkeypatch):
    monkeypatch.setenv("DIST_MEDOID_CACHE", str(tmp_path / "cache"))
    right, _ = pair(tmp_path / "set", RAMP.astype("u2"), RAMP.astype("u2"))
    (path,) = tmp_path.glob("cache/*.pt")
    stored = torch.load(path)
    del stored["reading"], stored["notes"]
    torch.save(stored | {"train_images": 0 * stored["train_images"]}, path)
    assert (load(tmp_path / "set").train_images.numpy() == right).all()


@pytest.mark.parametrize(
    ("train", "test", "unlabelled"),
    [("training", "testing", None), ("Train", "val", "test"), ("train", "valid", "test/unknown")],
)
def test_other_names_for_the_splits(tmp_path, train, test, unlabelled):
    files = {f"{train}/a/1.png": 1, f"{train}/b/2.png": 2, f"{test}/b/3.png": 3}
    files |= {f"{unlabelled}/4.png": 4} if unlabelled else {}
    data = load(save(tmp_path, {name: numbered(number) for name, number in files.items()}))
    assert contents(data) == [[(1, 0), (2, 1)], [(3, 1)]]
    assert len(data.notes) == (1 if unlabelled else 0)


def test_class_folders_with_no_split_lose_a_fifth_to_testing(tmp_path):
    files = {f"set/{'ab'[i >= 20]}/{i}.png": numbered(i) for i in range(30)}
    data = load(save(tmp_path / "parent", files))
    train, test = contents(data)
    assert sorted(train + test) == [(i, int(i >= 20)) for i in range(30)]
    assert data.test_labels.bincount().tolist() == [4, 2]
    assert "6 of 30 images are held out" in data.notes[0]
    assert (
        load(shutil.make_archive(tmp_path / "set", "zip", tmp_path / "parent")).sha256
        == data.sha256
    )
    save(tmp_path / "parent/set", {"runs/study/plots/curves.png": numbered(0)})
    again = load(tmp_path / "parent")
    assert again.sha256 == data.sha256
    assert "1 file(s) are left out" in again.notes[1]
    shutil.copytree(tmp_path / "parent/set", tmp_path / "parent/other")
    with pytest.raises(UserError, match="several data sets"):
        load(tmp_path / "parent")


def test_splits_without_labels_are_not_taken_for_classes(tmp_path):
    with pytest.raises(UserError, match="found no data set"):
        load(save(tmp_path, {"train/1.png": numbered(1), "test/2.png": numbered(2)}))


def idx(array):
    return (
        bytes([0, 0, 8, array.ndim])
        + struct.pack(f">{array.ndim}I", *array.shape)
        + array.tobytes()
    )


@pytest.mark.parametrize(
    ("pattern", "pack"),
    [
        ("{}-{}-idx{}-ubyte", bytes),
        ("MNIST/raw/{}-{}-idx{}-ubyte.gz", gzip.compress),
        ("{}-{}.idx{}-ubyte", bytes),
    ],
)
def test_idx_files(tmp_path, pattern, pack):
    for split, numbers in {"train": [1, 2], "t10k": [3]}.items():
        images = {pattern.format(split, "images", 3): np.stack(list(map(numbered, numbers)))}
        labels = {pattern.format(split, "labels", 1): np.array(numbers, "u1") % 2}
        save(tmp_path, {name: pack(idx(array)) for name, array in (images | labels).items()})
    assert contents(load(tmp_path)) == [[(1, 1), (2, 0)], [(3, 1)]]
    assert load(tmp_path, image_size=5).test_images.shape == (1, 5, 5, 3)
    os.truncate(path := tmp_path / pattern.format("train", "images", 3), 18)
    with pytest.raises(UserError, match=f"{path} is truncated"):
        load(tmp_path)
    path.unlink()
    with pytest.raises(UserError, match="none of train images"):
        load(tmp_path)


TABLE = "file,label,split\n001.png,café,train\n002.png,dog,train\n003.png,dog,test\n"
IMAGES = {f"images/00{number}.png": numbered(number) for number in (1, 2, 3)}


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode(),
        TABLE.encode("utf-8-sig"),
        TABLE.replace(",", "\t").encode("utf-16"),
        TABLE.replace(",", ";").replace("\n", "\r\n").encode("cp1252"),
        ("sep=;\n" + TABLE.replace(",", ";").replace("\n", "\r")).encode(),
        ("My pets,,\nSaved on,Monday,\n,,\n" + TABLE.replace(",", " , ") + ",,\n").encode(),
        TABLE.replace("00", "")
        .replace(".png", "")
        .replace("café", "1")
        .replace("dog", "2.0")
        .encode(),
        TABLE.replace("00", "C:\\Pets\\images\\00").replace("dog", '"dog, big"').encode(),
        b",Breed,Image,Set\n0,cat,001.PNG,Train\n1,dog,002.png,Train\n2,dog,003.png,Test\n",
    ],
)
def test_a_csv_of_labels_however_it_was_saved(tmp_path, content):
    data = load(save(tmp_path, IMAGES | {"labels.csv": content}))
    assert contents(data) == [[(1, 0), (2, 1)], [(3, 1)]]


def test_labels_that_a_spreadsheet_reformatted_or_a_finger_slipped_on(tmp_path):
    numbers = b"file,label,split\n1,10,train\n2,9,train\n3,1.00E+01,test"
    assert contents(load(save(tmp_path, IMAGES | {"labels.csv": numbers}))) == [
        [(1, 1), (2, 0)],
        [(3, 1)],
    ]
    slip = TABLE.replace("café", "Dog.").encode()
    assert load(save(tmp_path, {"labels.csv": slip})).notes == (
        "'Dog.' and 'dog' are taken as different classes",
    )


def labelled(root, labels, test_label=b"dog"):
    rows = [b"%d.png,%s,train" % row for row in enumerate(labels)]
    table = b"\n".join([b"file,label,split", *rows, b"last.png,%s,test" % test_label])
    images = {f"{name}.png": numbered(1) for name in (*range(len(labels)), "last")}
    return load(save(root, images | {"labels.csv": table}))


@pytest.mark.parametrize(
    "slip",
    [
        b"d\xffog",
        b"dog\x01",
        b"do\x00g",
        b"dgo",
        b"dig",
        b"og",
        b"Dogs",
        b"<b>dog</b>",
        b"dog more",
    ],
)
def test_a_tiny_class_that_nearly_matches_another(tmp_path, slip):
    (note,) = labelled(tmp_path, [slip, *[b"cat", b"dog"] * 5]).notes
    assert note == (
        f"class {slip.decode('cp1252')!r} has only 1 image(s), such as {tmp_path}/0.png, and "
        "nearly matches 'dog', which has 5: is it a slip?"
    )


def test_a_rare_class_or_a_similar_name_alone_is_no_slip(tmp_path):
    assert labelled(tmp_path, [b"okapi", *[b"dog"] * 12, *[b"hog"] * 3]).notes == ()


def test_one_label_in_a_code_page_among_utf_8_is_the_same_label(tmp_path):
    data = labelled(tmp_path, ["café".encode("cp1252"), *["café".encode(), b"dog"] * 4])
    assert data.train_labels.bincount().tolist() == [5, 4]
    assert data.notes == ()


def test_a_slip_in_a_test_label(tmp_path):
    with pytest.raises(UserError, match=r"'dogs' is a class that .*; did you mean 'dog'"):
        labelled(tmp_path, [b"cat", b"dog"], test_label=b"dogs")


def test_a_table_for_each_split_with_the_same_names_and_no_header(tmp_path):
    files = {"train/1.png": numbered(1), "train/2.png": numbered(2), "test/1.png": numbered(3)}
    tables = {"trainLabels.csv": b"1.png,a\n2.png,b", "test/labels.csv": b"1.png,b"}
    data = load(save(tmp_path, files | tables | {"sample_submission.csv": b"1.png,z"}))
    assert contents(data) == [[(1, 0), (2, 1)], [(3, 1)]]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE + "004.png,dog,test", "line 5: '004.png' names no image"),
        (TABLE + "001.png,dog,train", "line 5: 001.png already has another label"),
        (TABLE.replace("test", "later"), "line 4: the split is 'later'"),
        ("file\n001.png\n002.png", "labels.csv needs a column"),
        ("file,a,b\n001.png,0,1\n002.png,1,0\n003.png,1,0", "head one `label`"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, table, message):
    with pytest.raises(UserError, match=message):
        load(save(tmp_path, IMAGES | {"labels.csv": table.encode()}))


def photos(root, count):
    """Links to one 12-megapixel file."""
    (root / "photo.png").write_bytes(png(np.zeros((3000, 4000), "u1")))
    for index in range(count):
        path = root / f"set/{'train' if index % 4 > 1 else 'test'}/{index % 2}/{index}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.hardlink_to(root / "photo.png")
    return root / "set"


def test_both_splits_are_held_against_the_limit_before_any_decoding(tmp_path):
    assert dataset.MOST_BYTES > 160 * 36e6
    with pytest.raises(UserError, match=r"320 images .* 10.7 GiB .*--image-size"):
        load(photos(tmp_path, 320))


def load_under_a_cap(path):
    room = psutil.Process().memory_info().vms + 2**30
    resource.setrlimit(resource.RLIMIT_AS, (room, room))
    with pytest.raises(UserError, match=r"does not fit in memory.*--image-size"):
        load(path)


def test_data_that_is_under_our_limit_and_over_the_machines(tmp_path):
    with started(load_under_a_cap, 1, photos(tmp_path, 100)) as processes:
        assert exit_codes(processes) == [0]
