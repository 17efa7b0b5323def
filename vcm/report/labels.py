"""Short names for curves, networks and metrics."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress

from vcm.core.errors import UsageError
from vcm.core.options import in_file, parse_spec
from vcm.metrics.metric import TITLES
from vcm.report.results import Curve

_LONGEST = 40
_SPEAK_FOR_THEMSELVES = {"name", "preset", "configuration", "layer"}
_FILES = {"model", "encoder", "weights", "classes"}
_PROGRAMS = {"ffmpeg", "cfg", "decoder", "encode", "decode", "device"}
_SUFFIX = re.compile(r"\.(safetensors|onnx|pth\.tar|pth|pt|pkl|py|txt)$", re.IGNORECASE)
_PRECISION_OF = {"segmentation": "Mask ", "pose": "Keypoint "}


def metric_title(task: str, metric: str) -> str:
    """With its unit, as for an axis."""
    kind, title = _PRECISION_OF.get(task, ""), TITLES.get(metric, metric)
    return kind + (title.replace("Agreement", "agreement") if kind else title)


def metric_name(task: str, metric: str) -> str:
    return re.sub(r" \((%|dB)\)$", "", metric_title(task, metric))


def _stem(path: str) -> str:
    return _SUFFIX.sub("", re.split(r"[/\\]", path.rstrip("/\\"))[-1])


def _word(key: str, value: str) -> str:
    if key in _FILES or key == "name":
        return "+".join(map(_stem, value.split("+")))
    return value if key in _SPEAK_FOR_THEMSELVES else f"{key}={value}"


def _wordings(spec: str, hidden: Collection[str], peers: Sequence[str], layer: str | None = None) -> list[str]:
    """Names for a spec, the preferred one first. Later ones say only how it differs from its peers, or less."""
    plain, origin = re.fullmatch(r"(.*?)( \[[^]]*\])?", spec, re.DOTALL).groups("")  # type: ignore[union-attr]
    name, options = _parsed(plain)
    others = [_parsed(peer)[1] for peer in peers if peer != spec and _parsed(peer)[0] == name]
    name = place[1] if (place := in_file(name)) else name
    if layer:
        name, options = f"{name} {layer}", {key: value for key, value in options.items() if key != "layer"}
    shown = [key for key in options if key not in hidden]
    differing = [key for key in options if any(other.get(key) != options[key] for other in others)]
    choices = (shown, [key for key in shown if key in differing], differing, shown[:2], shown[:1])
    return [" ".join([name, *(_word(key, options[key]) for key in keys)]) + origin for keys in choices]


def _parsed(spec: str) -> tuple[str, dict[str, str]]:
    with suppress(UsageError):
        return parse_spec(spec)
    return spec, {}


def _distinct(wordings: Sequence[Sequence[str]]) -> list[str]:
    """For each, its first wording that is short and its own. Failing that, its first, cut and numbered."""
    firsts, labels = Counter(own[0] for own in wordings), list[str]()
    for own in wordings:
        free = [one for one in own if len(one) <= _LONGEST and firsts[one] <= (one == own[0]) and one not in labels]
        label = stem = free[0] if free else own[0] if len(own[0]) <= _LONGEST else own[0][: _LONGEST - 1] + "…"
        number = 1
        while label in labels:
            number += 1
            label = f"{stem} ({number})"
        labels.append(label)
    return labels


def _layer(curve: Curve) -> str:
    """What the task reads of our streams. Where stored results do not say, the weights that they name do."""
    decoding = curve.identity.get("decoding", {})
    if "layer" in curve.identity:
        return decoding.get("reads", "features")
    return "picture" if "picture_codec" in curve.identity else "base + head" if "head" in decoding else "base"


def curve_labels(curves: Sequence[Curve]) -> dict[str, str]:
    """By spec. The axes of the points, and where programs and files lie, are left to the settings."""
    specs = [curve.spec for curve in curves]

    def wordings(curve: Curve) -> list[str]:
        hidden = {*_PROGRAMS, *(key for point in curve.points for key in point.point)}
        hidden |= {"encoder"} if curve.name == "vtm" else set()
        hidden |= {"weights"} if "checkpoint" in hidden else {"name"} if curve.name == "files" else set()
        hidden -= {"decoder"} if curve.name == "look" else set()
        own = _wordings(curve.spec, hidden, specs, _layer(curve) if curve.name == "vcm" else None)
        return own if curve.identity else [curve.spec]

    return dict(zip(specs, _distinct([wordings(curve) for curve in curves]), strict=True))


def network_labels(specs: Sequence[str]) -> dict[str, str]:
    """By spec: `yolov8s` for `onnx:models/yolov8s.onnx`."""
    specs = list(dict.fromkeys(specs))

    def wordings(spec: str) -> list[str]:
        name, options = _parsed(spec)
        own = _wordings(spec, {"classes", "split"}, specs)
        if "name" not in options:
            return own
        model = _word("name", options["name"])
        return [model, f"{name} {model}", *(one.removeprefix(f"{name} ") for one in own if one != name)]

    return dict(zip(specs, _distinct([wordings(spec) for spec in specs]), strict=True))
