"""What every label format owes: each test runs over all of them."""

import pickle
import shutil

import numpy as np
import pytest
from label_samples import BOX, SIZE, write_sample

from vcm.core.errors import VcmError
from vcm.data.images import read_index_image
from vcm.data.labels.formats import FORMATS, open_dataset
from vcm.data.labels.interface import Request
from vcm.data.labels.tree import TEXT_SUFFIXES, Tree
from vcm.data.masks import in_pixels

pytestmark = pytest.mark.parametrize("label_format", FORMATS, ids=lambda one: one.name)


@pytest.fixture
def root(tmp_path, label_format):
    write_sample(tmp_path / "set", label_format.name)
    return tmp_path / "set"


def content(dataset):
    """The classes and boxes in order, whatever kind of label they come from."""
    found = []
    for item in dataset.items:
        assert item.path.exists()
        if item.label_map:
            indices = read_index_image(item.label_map)
            rows, columns = np.nonzero(indices)
            box = len(rows) and [columns.min(), rows.min(), np.ptp(columns) + 1, np.ptp(rows) + 1]
            found += [(dataset.categories[indices.max()], box)] if box else []
        if item.category is not None:
            found.append((dataset.categories[item.category], BOX))
        found += [(dataset.categories[one.category], list(one.bbox)) for one in in_pixels(item, SIZE, False).instances]
    return sorted(found)


def check(root, label_format, **options):
    dataset = open_dataset(root, label_format.tasks[0], **options)
    assert (dataset.format, content(dataset)) == (label_format.name, [("cat", BOX), ("dog", BOX)])
    return dataset


def text_files(root):
    return [path for path in root.rglob("*") if path.suffix in TEXT_SUFFIXES]


def test_it_reads_its_sample_and_says_so(root, label_format):
    dataset = check(root, label_format)
    assert dataset.labelled and dataset.notes == []
    assert dataset.describe().startswith(f"{label_format.name} labels") and dataset.describe().endswith("classes") != (
        label_format.name == "label-maps"
    )
    assert pickle.loads(pickle.dumps(dataset.items[0].instances)) == dataset.items[0].instances
    assert check(root, label_format, format=label_format.name).name == "set"


def test_it_claims_no_other_sample(tmp_path, label_format):
    for other in FORMATS:
        write_sample(tmp_path / other.name, other.name)
        labels = label_format(Tree(tmp_path / other.name), Request(label_format.tasks[0]))
        assert bool(labels.splits()) == (other is label_format), other.name


def test_its_labels_can_be_ignored(root, label_format):
    dataset = open_dataset(root, label_format.tasks[0], format="images")
    assert not dataset.labelled and content(dataset) == []


def test_another_task_is_told_of_them(root, label_format):
    task = "semantic" if "semantic" not in label_format.tasks else "detection"
    dataset = open_dataset(root, task)
    assert not dataset.labelled
    assert any(label_format.name in note for note in dataset.notes) or label_format.name == "class-folders"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_as_windows_saves_it(root, label_format, encoding):
    for path in text_files(root):
        path.write_text(path.read_text("utf-8"), encoding, newline="\r\n")
    check(root, label_format)


def test_names_in_capitals(root, label_format):
    for path in sorted(root.rglob("*"), reverse=True):
        if path.name not in ("cat", "dog"):
            path.rename(path.with_name(path.name.upper()))
    check(root, label_format)


def test_linked_folders_and_the_litter_of_a_mac(root, tmp_path, label_format):
    for path in text_files(root):
        path.with_name(f"._{path.name}").write_bytes(b"\0\5\x16\7")
    for folder in [path for path in root.iterdir() if path.is_dir()]:
        folder.symlink_to(shutil.move(folder, tmp_path / f"stored-{len(list(tmp_path.iterdir()))}"))
    (root / "loop").symlink_to(root)
    check(root, label_format)


def test_the_validation_split_of_several(tmp_path, label_format):
    if label_format.name == "imagenet-devkit":
        pytest.skip("it has only a validation split")
    for split in ("train", "valid"):
        write_sample(tmp_path / split / ("clip" if label_format.name == "mot" else ""), label_format.name)
    dataset = check(tmp_path, label_format, split="val")
    assert dataset.split == "valid" and all("valid" in item.path.parts[-3:] for item in dataset.items)
    assert "train" in dataset.notes[0]
    assert check(tmp_path, label_format, training=True).split == "train"
    assert len(content(open_dataset(tmp_path, label_format.tasks[0], split="all"))) == 4
    with pytest.raises(VcmError, match=r"test.*train, valid"):
        open_dataset(tmp_path, label_format.tasks[0], split="test")


@pytest.mark.parametrize("kept", [0.3, 0.6])
def test_a_file_cut_short_never_passes_for_no_labels(tmp_path, label_format, kept):
    path = write_sample(tmp_path, label_format.name)
    path.write_bytes(path.read_bytes()[: round(kept * path.stat().st_size)])
    try:
        assert open_dataset(tmp_path, label_format.tasks[0]).labelled
    except VcmError as error:
        assert path.name in str(error)
