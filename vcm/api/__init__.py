"""The public functions on images, clips and streams."""

from vcm.api.images import decode, encode, infer

__all__ = ["decode", "encode", "infer"]
