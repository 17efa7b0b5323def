"""The QP of a VVC picture, which a post-filter needs. It lies deep in the slice header, so FFmpeg's parser reads it."""

import re

from vcm.core.errors import StreamError
from vcm.system.programs import run_program

_FIELD = re.compile(rb"\b(pps_init_qp_minus26|[ps]h_qp_delta) +[01]+ = (-?\d+)")


def first_qp(bitstream: bytes, ffmpeg: str) -> int:
    """Of the first slice, where it starts."""
    options = "-hide_banner -nostats -f vvc -i - -c copy -bsf:v trace_headers -frames:v 1 -f null -"
    initial = None
    for name, value in _FIELD.findall(run_program([ffmpeg, *options.split()], bitstream, shielded=True).stderr):
        if name.startswith(b"pps"):
            initial = 26 + int(value)
        elif initial is not None:
            return initial + int(value)
    raise StreamError("the VVC bitstream states no QP")
