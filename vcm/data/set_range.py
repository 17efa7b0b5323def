"""One sample range for a whole set of images, so that a value is the same grey in all of them."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from vcm.core.errors import VcmError
from vcm.data.image_files import identify, image_errors, is_deep
from vcm.data.images import read_samples
from vcm.data.samples import SampleRange, choose_range, extent


def common_range(paths: Iterable[Path]) -> SampleRange | None:
    """Choose the values that become black and white in all the deep images of a set.

    Args:
        paths: Image files. Of those with 8-bit samples only the header is read. Unreadable ones are passed over.

    Returns:
        The range to give `read_image`, or None if no image is deep.

    Example:
        >>> common_range(Path("thermal").glob("*.tif"))
        (7600.0, 8620.0)
    """
    extents, first_of_kind = [], dict[bool, Path]()
    for path in paths:
        with suppress(VcmError):
            if _may_be_deep(path) and (samples := read_samples(path)).dtype != np.uint8:
                extents.append(extent(samples))
                first_of_kind.setdefault(samples.dtype.kind == "f", path)
    if len(first_of_kind) > 1:
        raise VcmError(
            f"{first_of_kind[True]}: has float samples, but {first_of_kind[False]} has integers, so no one range "
            "can be chosen for both; convert one kind, or give --sample-range"
        )
    return choose_range(extents, np.dtype(float if True in first_of_kind else int)) if extents else None


def _may_be_deep(path: Path) -> bool:
    """Pillow does not know all deep TIFF files."""
    with image_errors(path), path.open("rb") as file:
        image = identify(file)
        return image is None or is_deep(image)
