"""Search over toy bases, and the task retrieval."""

import json
import os

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import toys
import vcm
from vcm import benchmark
from vcm.benchmark.measuring import Inputs
from vcm.benchmark.search import search as search_benchmark
from vcm.codec.wavelet import transform as wavelet
from vcm.core import registry
from vcm.core.registry import make_network
from vcm.data.images import read_image, resize, size_of, write_image
from vcm.metrics.retrieval import RetrievalAccuracy

NAME = "facebook/dinov2-small"


@pytest.fixture(scope="module")
def dinov2(from_hub):
    from_hub(NAME, "model.safetensors", "config.json")
    return make_network("dinov2")


@pytest.fixture
def archive(toy_base, photos, tmp_path, monkeypatch):
    """Its embeddings are tiny pictures, and it counts them."""

    def thumbnail(image):
        seen.append(size_of(image))
        return [vcm.Prediction(0, "embedding", 1, embedding=resize(image, vcm.Size(6, 6)).ravel() - 118.0)]

    seen, model = [], vcm.Model(toy_base.output)
    monkeypatch.setattr(registry, "make_network", lambda *_: vcm.FunctionNetwork(thumbnail, "retrieval", ["embedding"]))
    (folder := tmp_path / "archive" / "day").mkdir(parents=True)
    for path in photos.iterdir():
        (folder / f"{path.stem}.vcm").write_bytes(vcm.encode(path, "machines", model=model))
    return folder.parent, model, seen


def test_it_ranks_and_reads_again_only_what_changed(archive, photos):
    folder, model, seen = archive
    best, *others = vcm.search(folder, photos / "coffee.png", model=model)
    assert best.file_name == "day/coffee.vcm" and best.score > 0.95 > others[0].score >= others[-1].score
    assert (len(others), len(seen)) == (4, 6)
    assert vcm.search(folder, folder / "day" / "chelsea.vcm", top=1, model=model)[0].file_name == "day/chelsea.vcm"
    assert len(seen) == 7
    (folder / "day" / "coffee.vcm").rename(folder / "day" / "camera.vcm")
    index = vcm.SearchIndex(folder, model=model)
    assert len(seen) == 8
    assert (
        index.search(photos / "coffee.png")[0].file_name == "day/camera.vcm"
        and len(index.search(photos / "coffee.png")) == 4
    )


def test_a_damaged_index_is_built_again(archive, photos, private_cache):
    folder, model, seen = archive
    first = vcm.search(folder, photos / "coffee.png", model=model)
    for path in (private_cache / "search").iterdir():
        os.truncate(path, 100)
    assert vcm.search(folder, photos / "coffee.png", model=model) == first and len(seen) == 12


def test_the_command_names_what_it_leaves_out(archive, photos, toy_base, cli):
    folder = archive[0]
    (folder / "junk.vcm").write_text("junk")
    (folder / "old.vcm").write_bytes(vcm.encode(photos / "coffee.png", "picture", picture_codec="vvc", quality=1))
    search = ("search", folder, "--model", toy_base.output, "--like")
    run = cli(*search, photos / "chelsea.png", "--json")
    assert run.status == 1 and "junk.vcm: not a .vcm stream" in run.err
    assert "old.vcm: the stream has no layer" in run.err
    assert json.loads(run.out)[0].keys() == {"file_name", "score"} and len(json.loads(run.out)) == 5
    cli(*search, folder / "none.png").refused(1, "none.png")


def test_the_embedding_is_that_of_transformers(dinov2, astronaut):
    transformers = pytest.importorskip("transformers")
    batch = torch.nn.functional.interpolate(dinov2.preprocess(astronaut), 224, mode="bicubic", antialias=True)
    with torch.no_grad():
        theirs = transformers.Dinov2Model.from_pretrained(NAME, use_kernels=False)(batch).pooler_output[0]
    assert np.dot(dinov2.predict(astronaut, size_of(astronaut))[0].embedding, theirs / theirs.norm()) > 0.9999


def test_a_head_gives_it_with_no_picture(dinov2, toy_base, photos, tmp_path_factory, astronaut, monkeypatch):
    toy = {"model": toy_base.output, "tail_from": 0, "width": 16, "steps": 1, "batch": 1, "reuse": 1}
    model = vcm.Model(
        [toy_base.output, toys.train("base-search-head", photos, tmp_path_factory, toys.SMALL | toy).output]
    )
    monkeypatch.setattr(wavelet, "to_pixels", lambda *_: pytest.fail("made a picture"))
    assert len(vcm.infer(vcm.encode(astronaut, "machines", model=model), "retrieval", model=model)[0].embedding) == 384


def test_the_shipped_head_finds_a_photo_and_can_be_skipped(dinov2, photos, tmp_path, cli):
    for name in ("coffee", "chelsea"):
        (tmp_path / f"{name}.vcm").write_bytes(vcm.encode(photos / f"{name}.png", "machines", quality=4))
    search = ("search", tmp_path, "--like", photos / "chelsea.png", "--json")
    by_head, by_picture = (json.loads(cli(*search, *flags).out) for flags in ([], ["--skip-head"]))
    for best, other in (by_head, by_picture):
        assert best["file_name"] == "chelsea.vcm" and best["score"] > 0.7 > 0.3 > other["score"]
    assert by_head != by_picture


def test_an_evaluation(dinov2, photos, tmp_path):
    for name in ("coffee", "chelsea"):
        for number in range(2):
            write_image(tmp_path / "set" / name / f"{number}.png", read_image(photos / f"{name}.png")[:, 30 * number :])
    settings = {"task": "retrieval", "codecs": "jpeg:scale=100,quality=50", "workers": 1, "progress": False}
    results = vcm.evaluate(data=tmp_path / "set", output=tmp_path / "out", **settings)
    assert (
        results.uncompressed.metrics
        == results.curves[0].points[0].metrics
        == {"map": 100, "recall1": 100, "recall5": 100}
    )
    assert all(column.ndim == 1 for column in vcm.Results.load(tmp_path / "out").uncompressed.samples.values())
    with pytest.raises(vcm.VcmError, match="needs class labels"):
        vcm.evaluate(data=photos, output=tmp_path / "out", **settings)


def test_the_benchmark_leaves_no_index_behind(dinov2, toy_base, private_cache):
    before = set(private_cache.glob("search/*"))
    answering, opening = search_benchmark(Inputs(vcm.Model(toy_base.output), []), streams=20)
    assert "20 streams" in answering.name and answering.ours > 0 and opening.ours > 0
    assert set(private_cache.glob("search/*")) == before


def scores(embeddings, classes):
    metric, rows = RetrievalAccuracy(), zip(embeddings, classes, strict=True)
    tally = metric.joined([{"query.embedding": np.array([a], float), "query.category": np.array([b])} for a, b in rows])
    return {name: value[0] for name, value in metric.score(tally, np.ones((1, len(classes)))).items()}


def test_the_metric_by_hand():
    angles = np.array([0, 0.3, 0.5])  # The first finds its match second, and so does the last.
    assert scores(np.stack([np.cos(angles), np.sin(angles)], 1), [7, 8, 7]) == {"map": 50, "recall1": 0, "recall5": 100}


@given(st.permutations([0, 0, 1, 1, 2, 3, 4]))
def test_equal_embeddings_earn_nothing_by_their_order(classes):
    assert scores([[1, 0]] * 7, classes) == pytest.approx({"map": 100 / 6, "recall1": 0, "recall5": 0})


def test_the_benchmarks_go_on_without_the_hub(monkeypatch):
    def offline(model):
        raise vcm.VcmError("cannot fetch dinov2")

    monkeypatch.setattr(benchmark, "_PARTS", {"search": [offline], "compute": [lambda _: ["row"]]})
    with pytest.warns(vcm.VcmWarning) as said:
        assert "row" in vcm.bench(progress=False)
    assert any("`search` is cut short: cannot fetch dinov2" in str(one.message) for one in said)
    with pytest.raises(vcm.VcmError, match="cannot fetch"):
        vcm.bench(["search"], progress=False)
