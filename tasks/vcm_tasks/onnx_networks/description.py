"""What is known of an export: the keys of its spec, and failing them its metadata."""

import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, PositiveFloat, PositiveInt, TypeAdapter, ValidationError

from vcm.core.errors import UsageError, VcmError
from vcm.core.types import Size
from vcm_tasks.onnx_networks.export import Export

_EXPORTERS_TASKS = {"detect": "detection", "segment": "segmentation", "classify": "classification"}


def _repeated(count: int) -> BeforeValidator:
    """Reads `1+2+3` or `1x2`, and takes a single value for all."""

    def split(value: Any) -> Any:
        parts = re.split("[+x,]", value) if isinstance(value, str) else value
        parts = list(parts) if isinstance(parts, list | tuple) else [parts]
        return parts * count if len(parts) == 1 else parts

    return BeforeValidator(split)


Task = Annotated[
    Literal["classification", "detection", "segmentation", "pose"],
    BeforeValidator(lambda name: _EXPORTERS_TASKS.get(str(name), name)),
]
Sides = Annotated[tuple[PositiveInt, PositiveInt], _repeated(2)]
Means = Annotated[tuple[float, float, float], _repeated(3)]
Deviations = Annotated[tuple[PositiveFloat, PositiveFloat, PositiveFloat], _repeated(3)]


def stated(export: Export, key: str, kind: Any) -> Any:
    """A value of the metadata, or None if there is none."""
    try:
        return TypeAdapter(kind).validate_python(export.metadata[key]) if key in export.metadata else None
    except ValidationError as error:
        raise VcmError(f"cannot use the {key} in its metadata, {str(export.metadata[key])[:60]!r}") from error


def stated_names(export: Export) -> list[str] | None:
    names = stated(export, "names", dict[int, str | int] | list[str | int])
    if isinstance(names, dict):
        names = [names.get(index, index) for index in range(len(names))]
    return [str(name) for name in names] if names else None


def input_size(export: Export, wanted: Size | None, usual: Size) -> Size:
    if export.fixed_size and wanted not in (None, export.fixed_size):
        raise UsageError(f"its input is fixed at {export.fixed_size}, so it cannot take size={wanted}")
    if size := export.fixed_size or wanted:
        return size
    rows_and_columns = stated(export, "imgsz", Sides)
    return Size(*rows_and_columns[::-1]) if rows_and_columns else usual


@dataclass(frozen=True)
class Description:
    """None stands for whatever is usual for the layout."""

    task: str | None
    names: list[str] | None
    size: Size | None
    mean: tuple[float, ...] | None
    deviation: tuple[float, ...] | None
    bgr: bool | None
