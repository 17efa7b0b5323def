"""Fine-tuning the base."""

import numpy as np
import pytest
import torch

import vcm
from vcm.codec.layers.base.network import ImportanceNetwork
from vcm.core import registry
from vcm.core.registry import make_network
from vcm.report.results import Curve, DatasetRecord, Measurement
from vcm.system.weight_files import load_arrays, load_description, save_tensors
from vcm.training import run, tuning
from vcm.training.base_tuning import BaseTuningRecipe
from vcm.training.encoder_search import EncoderSearch
from vcm.training.optimiser import Optimiser
from vcm.training.verdict import Verdict, verdict_on


def tune(data, output, **more):
    settings = {"uses": "machines", "batch": 2, "decoder": "fast", "report": None, "progress": False}
    return vcm.finetune(data=data, output=output, **settings | more)


@pytest.fixture
def always_better(monkeypatch):
    """Each validation beats the last, whatever was learned."""
    costs = iter(0.9 ** np.arange(1, 100))
    monkeypatch.setattr(BaseTuningRecipe, "_cost", lambda *_: next(costs))
    monkeypatch.setattr("vcm.training.base_tuning._LEAST_HALVED_SIDE", 10**4)


def test_any_detector_teaches_the_map_by_its_boxes(photos, tmp_path, astronaut, monkeypatch, always_better, capsys):
    nowhere = vcm.FunctionNetwork(lambda image: [], "detection", ["giraffe"])
    monkeypatch.setattr(registry, "make_network", lambda spec, _: nowhere if spec == "mine" else make_network(spec))
    trained = tune(
        photos, tmp_path / "a.safetensors", network="mine", steps=20, box_share=1, learning_rate=0.005, progress=True
    )
    assert "cannot be differentiated, so the features of yolox-nano stand in" in capsys.readouterr().err
    tuned = vcm.Model(encoder=trained.output)
    before, after = (vcm.encode(astronaut, "machines", quality=4, model=model) for model in (None, tuned))
    assert len(after) < 0.8 * len(before) and after == vcm.encode(
        astronaut, "machines", quality=4, model=vcm.Model(trained.output)
    )
    assert (vcm.decode(after).pixels == vcm.decode(after, model=tuned).pixels).all()


def test_the_search_finds_the_gains_of_a_known_cost():
    torch.manual_seed(0)
    search, gate = EncoderSearch(), ImportanceNetwork(8, 8).with_objects(None)
    optimiser = Optimiser(search, 0.002)

    def cost(weights):
        """Of the finest level's gain, and of the coarsest's colour."""
        return float((weights["leave8.bias"][0] + 1) ** 2 + (weights["leave32.bias"][-1] - 0.5) ** 2)

    for step in range(150):
        search.loss(gate, [cost] * 2).backward()
        optimiser.step(step / 150)
    weights = search.weights(gate)
    assert cost(weights) < 0.02 and weights["leave8.bias"][:3].unique().numel() == 1


def test_both_ends_stay_apart(labelled, tmp_path, astronaut, always_better):
    trained = tune(labelled, tmp_path / "a.safetensors", task="detection", classes="person", tune="both", steps=10)
    assert [row["step"] for row in trained.validations] == [3, 5, 10]
    both, camera = vcm.Model(trained.output), vcm.Model(encoder=trained.output)
    stock, tuned, from_camera = (
        vcm.encode(astronaut, "machines", quality=2, model=one) for one in (None, both, camera)
    )
    assert stock != tuned == from_camera
    for stream in (stock, tuned):
        plain, restored = (vcm.decode(stream, model=one, decoder="fast").pixels for one in (camera, both))
        assert (plain == vcm.decode(stream, decoder="fast").pixels).all()
        assert 0 < np.abs(plain.astype(int) - restored).mean() < 5
        assert (vcm.decode(stream, model=both).pixels == restored).all()
    by_default, by_picture = (vcm.infer(tuned, "detection", model=both, skip_head=skip) for skip in (False, True))
    assert by_default == by_picture != vcm.infer(tuned, "detection")


def test_a_tuned_decoder_lowers_the_error_of_the_features(photos, tmp_path, astronaut):
    settings = {"uses": "machines", "task": "detection", "tune": "decoder", "decoder": "fast"}
    recipe = BaseTuningRecipe(tuning.FinetuneSettings(data=photos, output=tmp_path / "a.safetensors", **settings))
    batch, optimiser, losses = recipe.draw(2, np.random.default_rng(0)), Optimiser(recipe.module, 3e-4), []
    for _ in range(6):
        torch.manual_seed(0)
        losses.append(recipe.loss(batch, 0.1))
        losses[-1].backward()
        optimiser.step(0.1)
    assert losses[-1] < losses[0]
    recipe.export()
    assert vcm.encode(astronaut, model=vcm.Model(tmp_path / "a.safetensors")) == vcm.encode(astronaut)


def test_a_tuned_view_holds_unless_one_is_given(photos, tmp_path, astronaut):
    path = tune(photos, tmp_path / "a.safetensors", task="classification", steps=1, learning_rate=1e-9).output
    save_tensors(path, load_arrays(path), load_description(path) | {"view": 100})
    tuned = vcm.Model(encoder=path)
    assert vcm.encode(astronaut, "machines", model=tuned) == vcm.encode(astronaut, "machines", view=100)
    assert vcm.encode(astronaut, "machines", model=tuned, view=999) == vcm.encode(astronaut, "machines")


def test_it_never_returns_worse_weights(photos, tmp_path, astronaut):
    trained = tune(photos, tmp_path / "a.safetensors", task="classification", tune="both", steps=3, learning_rate=0.3)
    assert trained.validations[-1]["cost"] > 1 and trained.verdict.saving is None
    assert "holds the weights that it began with" in trained.verdict.sentence
    stream, tuned = vcm.encode(astronaut, "machines"), vcm.Model(trained.output)
    assert vcm.encode(astronaut, "machines", model=tuned) == stream
    assert (vcm.decode(stream, model=tuned).pixels == vcm.decode(stream, decoder="fast").pixels).all()


@pytest.mark.parametrize("saving", [None, 12])
def test_the_tasks_own_measure_has_the_last_word(photos, cli, tmp_path, monkeypatch, astronaut, always_better, saving):
    monkeypatch.setattr(tuning, "verdict_on", lambda _: Verdict(saving, "So it was"))
    files = ("--data", photos, "-o", path := tmp_path / "a.safetensors", "--decoder", "fast")
    last = cli("finetune", "--for", "machines", "--task", "classification", "--steps", 3, *files).out.splitlines()[-1]
    assert last == ("So it was." if saving else f"So it was, so {path} holds the weights that it began with.")
    assert (vcm.encode(astronaut, model=vcm.Model(path)) == vcm.encode(astronaut)) == (saving is None)


def test_a_run_that_is_stopped_in_its_report_does_not_train_again(photos, tmp_path, monkeypatch):
    settings = {"task": "classification", "steps": 1, "report": tmp_path / "report"}
    monkeypatch.setattr(run, "evaluate_dataset", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        tune(photos, tmp_path / "a.safetensors", **settings)
    monkeypatch.setattr(BaseTuningRecipe, "loss", None)
    assert tune(photos, tmp_path / "a.safetensors", **settings | {"report": None}).steps == 1
    assert not (tmp_path / "a.checkpoint").exists()


@pytest.mark.parametrize(
    ("rates", "scores", "saving", "words"),
    [
        (0.8, [10, 20, 30, 40], 20, "Tuning saved 20% of the bits"),
        (1.1, [10, 20, 30, 40], None, "Nothing was saved"),
        (0.5, [10, 20, 30, 33], None, "without losing 7 points"),
    ],
)
def test_the_verdict(rates, scores, saving, words):
    def curve(spec, factor, values):
        points = [
            Measurement(point={"quality": n}, bpp=factor * 2**n, metrics={"map": one}) for n, one in enumerate(values)
        ]
        return Curve(spec=spec, name="vcm", points=points)

    dataset = DatasetRecord(name="site", format="coco", images=9, digest="")
    curves = [curve("before", 1, [10, 20, 30, 40]), curve("after", rates, scores)]
    verdict = verdict_on(vcm.Results(task="detection", metrics=["map"], dataset=dataset, curves=curves))
    assert verdict.saving == pytest.approx(saving) and words in verdict.sentence


def test_the_command_refuses_what_does_not_fit(photos, cli, tmp_path):
    command = ("finetune", "--data", photos, "-o", tmp_path / "a.safetensors")
    cli(*command, "--task", "detecton").refused(2, "did you mean 'detection'")
    cli(*command).refused(2, "name a task")
    cli(*command, "--task", "detection", "--network", "yolox-nano").refused(2, "needs --for machines")
    cli(*command, "--task", "detection", "--decoder", "fast").refused(2, "need --for machines")
    cli(*command, "--for", "machines", "--task", "detection", "--network", "efficientnet-lite0").refused(2, "not for")
    cli(*command, "--for", "machines", "--task", "detection", "--features", "nose").refused(2, "unknown layer 'nose'")


def test_tuning_for_search_needs_no_labels(photos, tmp_path):
    quick = {"network": "dinov2:weights=random", "steps": 1, "batch": 1}
    tune(photos, tmp_path / "a.safetensors", report=tmp_path / "a-report", **quick)
    assert (tmp_path / "a.safetensors").exists() and not (tmp_path / "a-report").exists()
