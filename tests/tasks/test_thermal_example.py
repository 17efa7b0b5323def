import tomllib
from importlib.metadata import EntryPoint

import vcm
from support import ROOT
from vcm.core import registry

EXAMPLE = ROOT / "examples" / "thermal"


def test_the_example_trains_a_detector_that_the_base_is_tuned_for(labelled, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLE)
    groups = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]["entry-points"]
    for kind in ("network", "recipe"):
        target = groups[f"vcm.{kind}s"]["thermal"]
        monkeypatch.setitem(registry._registered(kind), "thermal", EntryPoint("thermal", target, ""))
    toy = {"data": labelled, "steps": 2, "batch": 1, "progress": False}
    trained = vcm.train(EXAMPLE / "train.yaml", output=tmp_path / "detector.safetensors", **toy)
    spec = f"thermal:weights={trained.output}"
    network = registry.make_network(spec)
    assert network.identity() != registry.make_network("thermal").identity()
    assert network.seen_size(vcm.Size(640, 512)) == (640, 512)
    tuned = vcm.finetune(uses="machines", network=spec, output=tmp_path / "encoder.safetensors", report=None, **toy)
    assert (
        vcm.Model(encoder=tuned.output).current("base").module.decoder_id
        == vcm.Model().current("base").module.decoder_id
    )
