"""The tensors of the network with which a base's encoder finds objects."""

OBJECTS = "objects_"
"""Starts their names. An encoder may lack them all."""
STRENGTHS = f"{OBJECTS}strength.weight"
"""At each of the six qualities, the share of its importance that a place loses where there surely is no object."""

_BLOCKS = {"at16": 64, "at32": 96, "deep32": 96, "at64": 96, "merge32": 96}
_SIZES = {
    "down8": (24, 6, 3),
    "at8": (24, 24, 3),
    "down16": (64, 24, 3),
    "down32": (96, 64, 3),
    "down64": (96, 96, 3),
    "up32": (96, 96, 1),
    "up16": (64, 96, 1),
    "merge16": (32, 64, 3),
    "leave": (1, 32, 1),
    "strength": (1, 6, 1),
    **{f"{name}_{part}": (width, width, 3) for name, width in _BLOCKS.items() for part in ("first", "second")},
}
OBJECT_CONVS = {OBJECTS + name: sizes for name, sizes in _SIZES.items()}
"""Each convolution's outputs, inputs and side."""
