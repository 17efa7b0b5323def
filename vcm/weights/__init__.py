"""The shipped weights. A stream names its decoder by id, so the files that streams name stay for good."""

from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).parent


class Row(NamedTuple):
    decoder_id: str
    role: str
    """What a model uses it for. A layer's role is the name of its kind."""
    file: str
    depends_on: str | None = None
    """The id of the weights whose output it reads."""
    current: bool = True
    """Whether new streams use it. The others only decode."""
    best_up_to: float | None = None
    """For a head, the quality above which its network does better on the base's picture."""
    objects: str | None = None
    """For a base, a file with the network that finds objects in clips. No stream depends on it."""

    @property
    def path(self) -> Path:
        return FOLDER / self.file


SHIPPED = (
    Row("46d926", "base", "base.safetensors", objects="object-map.safetensors"),
    Row("3a740e", "base-conditional", "base-conditional.safetensors"),
    Row("950b0f", "base-inter", "base-inter.safetensors", current=False),
    Row("0e962f", "fast-decoder", "fast-decoder.safetensors", depends_on="a84efc"),
    Row("be379b", "base-head", "base-objects-head.safetensors", depends_on="46d926"),
    Row("317fd0", "base-head", "base-scene-head.safetensors", depends_on="46d926", best_up_to=5),
    Row("0e3c89", "base-head", "base-search-head.safetensors", depends_on="46d926", best_up_to=5.5),
    Row("fec57c", "scene", "scene.safetensors"),
    Row("8f6dd0", "objects", "objects.safetensors"),
    Row("afc6d8", "preview", "preview.safetensors", depends_on="8f6dd0"),
    Row("8303b7", "temporal", "temporal-motion.safetensors", depends_on="8f6dd0"),
    Row("bab9c4", "temporal", "temporal.safetensors", depends_on="8f6dd0", current=False),
    Row("943310", "picture-trellis", "trellis-picture.safetensors"),
    Row("ad868c", "refinement", "refinement.safetensors"),
    Row("393754", "picture-inter", "picture-inter.safetensors"),
    Row("df2798", "upscale", "upscale.safetensors", depends_on="943310"),
    Row("683faa", "denoise", "denoise.safetensors", depends_on="943310"),
    Row("dd0a42", "sharp", "sharp.safetensors", depends_on="943310"),
    Row("98b907", "post-filter", "post-filter.safetensors"),
    Row("79bfdf", "machine-filter", "machine-filter.safetensors"),
    Row("b5f4ee", "picture", "picture.safetensors", depends_on="afc6d8", current=False),
)
