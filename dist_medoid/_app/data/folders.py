"""Images in folders that are named for their classes."""

from contextlib import suppress

from ..errors import UserError
from .dataset import TEST_NAMES, TRAIN_NAMES
from .images import is_image, list_images
from .trees import Listing, Node, children, subfolders, walk


def holds_splits(folder: Node) -> bool:
    train = _named(folder, TRAIN_NAMES)
    return bool(train and _named(folder, TEST_NAMES)) and _has_classes(train[0])


def list_splits(folder: Node) -> Listing:
    """List a folder of splits. The test set is the first with labels, which test/ may lack."""
    used = _named(folder, TRAIN_NAMES)[:1]
    train, left_out = _by_class(used[0], all_filled=True)
    classes, test = {name for _, name in train}, list[tuple[Node, str]]()
    for candidate in _named(folder, TEST_NAMES):
        found, strays = _by_class(candidate, all_filled=False)
        names = {name for _, name in found}
        if len(names) > 1 or names & classes:  # and not just test/unknown/
            test = found
            left_out += strays
            used.append(candidate)
            break
    for other in subfolders(folder):
        with suppress(PermissionError):  # such as lost+found
            if other not in used and (_has_images(other) or _class_names(other)):
                left_out += walk(other)
    return list_images(train, test, left_out)


def holds_classes(folder: Node) -> bool:
    """Whether its folders are classes. Images must lie right in them, unlike in data sets."""
    classes = _class_names(folder)
    return len(classes) > 1 and not any(name.lower() in TRAIN_NAMES for name in classes)


def list_classes(folder: Node) -> Listing:
    (found, others), classes = _by_class(folder, all_filled=False), _class_names(folder)
    others += [file for file, name in found if name not in classes]  # such as runs/, with its plots
    return list_images([(file, name) for file, name in found if name in classes], (), others)


def _class_names(folder: Node) -> set[str]:
    return {n.name for n in subfolders(folder) if _has_images(n)}


def _has_images(folder: Node) -> bool:
    return any(is_image(node.name) for node in children(folder))


def _named(folder: Node, names: tuple[str, ...]) -> list[Node]:
    by_name = {node.name.lower(): node for node in subfolders(folder)}
    return [by_name[name] for name in names if name in by_name]


def _has_classes(split: Node) -> bool:
    """Whether it has class folders, and not just a train/images/ that a table labels."""
    return len(subfolders(split)) > 1


def _by_class(split: Node, *, all_filled: bool) -> tuple[list[tuple[Node, str]], list[Node]]:
    """Return the images with their classes, and the other files."""
    found, others = [], [node for node in children(split) if not node.is_dir()]
    for folder in subfolders(split):
        files = walk(folder)
        images = [(file, folder.name) for file in files if is_image(file.name)]
        if all_filled and not images:
            raise UserError(f"{folder} has no images")
        found += images
        others += [file for file in files if not is_image(file.name)]
    return found, others
