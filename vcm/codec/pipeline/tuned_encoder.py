"""The small file that `vcm finetune` writes: new encoder weights for a decoder that stays as it is."""

from collections.abc import Callable, Mapping
from typing import Any

from vcm.codec.blocks.component import check_description
from vcm.codec.layers.base.network import BaseNetwork
from vcm.codec.layers.features.network import FeatureNetwork
from vcm.core.errors import VcmError
from vcm.core.tensors import halved
from vcm.system.files import PathLike
from vcm.system.weight_files import load_tensors, save_tensors

KIND = "encoder"
FORMAT = 1

Tunable = FeatureNetwork | BaseNetwork


def save_tuned_encoder(path: PathLike, layer: Tunable, purpose: Mapping[str, Any]) -> None:
    description = {"kind": KIND, "format": FORMAT, "decoder_id": layer.decoder_id.hex(), "purpose": dict(purpose)}
    save_tensors(path, halved(layer.encoder.state_dict()), description)


def apply_tuned_encoder(path: PathLike, layer_with_id: Callable[[str], Tunable | None]) -> Tunable:
    tensors, description = load_tensors(path)
    check_description(path, description, KIND, FORMAT)
    layer = layer_with_id(str(description.get("decoder_id")))
    if layer is None:
        raise VcmError(f"{path}: tuned for decoder {description.get('decoder_id')}, which this model does not have")
    try:
        layer.encoder.load_state_dict(tensors)
    except RuntimeError as error:
        raise VcmError(f"{path}: the weights do not fit their decoder") from error
    return layer
