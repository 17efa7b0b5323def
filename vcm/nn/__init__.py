"""The codec and its streams as PyTorch sees them. See docs/pytorch.md."""

from vcm.core.module_codec import ModuleCodec
from vcm.core.module_network import Classifier
from vcm.nn.codec import ScalableCodec
from vcm.nn.latents import LATENT_CHANNELS, StreamDataset, read_latent

__all__ = ["LATENT_CHANNELS", "Classifier", "ModuleCodec", "ScalableCodec", "StreamDataset", "read_latent"]
