"""The pictures and clips that `decode` writes. Each bears a mark, by which it is told from a user's own file."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from PIL import Image
from PIL.PngImagePlugin import PngImageFile, PngInfo

from vcm.core.errors import VcmError
from vcm.core.types import Pixels
from vcm.data.images import write_image
from vcm.system.commands import complain
from vcm.system.files import atomic_output, list_files
from vcm.system.recording import names_from

MARK = "vcm decode"

_FRAME_MARK = f"{MARK}, a frame"
_FRAME_NAME = re.compile(r"(\d{6}|[1-9]\d{6,})\.png", re.IGNORECASE)


def _mark_of(path: Path) -> str | None:
    with suppress(VcmError, OSError, SyntaxError, ValueError):
        if path.suffix.lower() == ".png":
            with PngImageFile(path) as image:
                return image.info.get("Software")
        from vcm.data.video.containers import opened

        with opened(path) as container:
            return container.metadata.get("comment")
    return None


def refuse_foreign(path: Path, mark: str = MARK) -> None:
    """For a name that the user did not choose."""
    if path.is_file() and _mark_of(path) != mark:
        raise VcmError(f"{path} is in the way, and is not an earlier output of this kind; decode to another folder")


def write_picture(path: Path, pixels: Pixels, mark: str = MARK) -> None:
    if path.suffix.lower() != ".png":
        write_image(path, pixels)
        return
    text = PngInfo()
    text.add_text("Software", mark)
    with atomic_output(path) as file:
        Image.fromarray(pixels).save(file, "PNG", pnginfo=text)


def _frames_in(folder: Path) -> list[Path]:
    return [path for path in list_files(folder, None) if _FRAME_NAME.fullmatch(path.name)] if folder.is_dir() else []


def write_frames(target: Path, frames: Iterable[tuple[int, Pixels]], is_live: bool) -> None:
    """An earlier run's frames go once there is a new one. Live frames take the next folder that has none."""
    folder = next(one for one in names_from(target.absolute()) if not _frames_in(one)) if is_live else target
    if folder.absolute() != target.absolute():
        complain(f"{target} is kept, and this recording goes to {folder.name} beside it")
    stale = _frames_in(folder)
    for path in stale:
        refuse_foreign(path, _FRAME_MARK)
    for number, pixels in frames:
        write_picture(newest := folder / f"{number:06}.png", pixels, _FRAME_MARK)
        while stale:
            if (path := stale.pop()) != newest:
                path.unlink()
