"""Naming a classifier's classes."""

from collections.abc import Sequence

from vcm.core.errors import UsageError

_IMAGENET_CLASSES = 1000
_IMAGENET_FIRST = ("tench", "n01440764")


def check_count(names: Sequence[str], count: int) -> None:
    if len(names) != count:
        raise UsageError(f"classes= names {len(names)} classes, but these weights give {count}")


def background_outputs(count: int, names: Sequence[str] | None) -> int:
    """1 if the outputs are a background and then ImageNet's classes, as TensorFlow's models have them, and else 0."""
    if count != _IMAGENET_CLASSES + 1:
        return 0
    return int(not names or (len(names) == count and names[1].startswith(_IMAGENET_FIRST)))


def name_classes(count: int, names: Sequence[str] | None = None) -> tuple[dict[int, str], dict[str, int]]:
    """The categories and their aliases. A thousand classes are ImageNet's, unless their names say otherwise."""
    if names:
        check_count(names, count)
    if count != _IMAGENET_CLASSES or (names and not names[0].startswith(_IMAGENET_FIRST)):
        return dict(enumerate(names or map(str, range(count)))), {}
    from timm.data import ImageNetInfo

    info = ImageNetInfo()
    descriptions = [info.index_to_description(index) for index in range(count)]
    aliases = {name: index for index in range(count) for name in (info.index_to_label_name(index), descriptions[index])}
    return dict(enumerate(names or (description.split(",")[0] for description in descriptions))), aliases
