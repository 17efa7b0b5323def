"""Raw YUV 4:2:0, whose layout comes from flags or from the file's name."""

import re
from dataclasses import replace
from pathlib import Path

from vcm.core.errors import VcmError
from vcm.core.types import Size
from vcm.data.video.clip import ClipOptions

RAW_SUFFIX = ".yuv"

_RAW_FORMATS = {8: "yuv420p", 10: "yuv420p10le", 12: "yuv420p12le", 16: "yuv420p16le"}


def with_facts_from_name(path: Path, options: ClipOptions) -> ClipOptions:
    """Reads names such as BasketballPass_416x240_50.yuv and Campfire_3840x2160_30fps_10bit_420.yuv."""
    name = path.stem.lower()
    size = re.search(r"(\d+)x(\d+)(?:[_p@](\d+(?:\.\d+)?)(?:fps|hz)?(?=_|$))?", name)
    rate, depth = re.search(r"(\d+(?:\.\d+)?)(?:fps|hz)", name), re.search(r"(\d+)b(?:its?)?(?=_|$)|420p(\d+)", name)
    if re.search(r"(?<![\dx])(400|422|444)(?![\dx])", name):
        raise VcmError("raw video must be 4:2:0; convert it to Y4M")
    after_size = size[3] if size and size[3] != "420" else None
    return replace(
        options,
        size=options.size or ((int(size[1]), int(size[2])) if size else None),
        fps=options.fps or (rate[1] if rate else after_size),
        matrix=options.matrix or "bt601",  # At any size, so that figures on MPEG's sequences stay comparable.
        bit_depth=options.bit_depth or (int(depth[1] or depth[2]) if depth else 8),
    )


def raw_layout(path: Path, options: ClipOptions) -> dict[str, str]:
    if not options.size or min(options.size) < 1 or not options.fps:
        raise VcmError("raw video needs its size and rate: give --size and --fps, or name it X_416x240_50.yuv")
    if options.bit_depth not in _RAW_FORMATS:
        raise VcmError(f"the bit depth must be 8, 10, 12 or 16, not {options.bit_depth}")
    size, depth = Size(*options.size), options.bit_depth
    frame_bytes = (size.pixels + 2 * -(-size.width // 2) * -(-size.height // 2)) * -(-depth // 8)
    if path.is_file() and path.stat().st_size % frame_bytes:
        raise VcmError(f"is not a whole number of {size} frames of {depth} bits; check --size and --bit-depth")
    return {"video_size": str(size), "pixel_format": _RAW_FORMATS[depth]}
