"""Every decoder that was ever released. A stream names its decoder by id, so rows and files are only ever added."""

from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).parent


class Shipped(NamedTuple):
    decoder_id: str
    kind: str
    """What it is for. A layer's is the label of its kind in a stream."""
    file: str
    depends_on: str | None = None
    """The id of the part whose output it reads."""
    current: bool = True
    """Whether new streams use it. The others only decode."""

    @property
    def path(self) -> Path:
        return FOLDER / self.file


SHIPPED = (
    Shipped("fec57c", "scene", "scene.safetensors"),
    Shipped("8f6dd0", "objects", "objects.safetensors"),
    Shipped("afc6d8", "preview", "preview.safetensors", depends_on="8f6dd0"),
    Shipped("b5f4ee", "picture", "picture.safetensors", depends_on="afc6d8", current=False),
    Shipped("bab9c4", "temporal", "temporal.safetensors", depends_on="8f6dd0", current=False),
    Shipped("943310", "picture", "trellis-picture.safetensors"),
    Shipped("98b907", "post-filter", "post-filter.safetensors"),
    Shipped("df2798", "look", "upscale.safetensors", depends_on="943310"),
    Shipped("683faa", "look", "denoise.safetensors", depends_on="943310"),
    Shipped("dd0a42", "look", "sharp.safetensors", depends_on="943310"),
    Shipped("8303b7", "temporal", "temporal-motion.safetensors", depends_on="8f6dd0"),
    Shipped("46d926", "base", "base.safetensors"),
    Shipped("ad868c", "refinement", "refinement.safetensors"),
    Shipped("950b0f", "inter", "base-inter.safetensors"),
    Shipped("5dbded", "head", "base-objects-head.safetensors", depends_on="46d926"),
    Shipped("79bfdf", "machine-filter", "machine-filter.safetensors"),
    Shipped("94d5c0", "head", "base-scene-head.safetensors", depends_on="46d926"),
    Shipped("393754", "inter", "picture-inter.safetensors"),
    Shipped("0e3c89", "head", "base-search-head.safetensors", depends_on="46d926"),
)
