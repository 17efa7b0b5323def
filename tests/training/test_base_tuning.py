"""Fine-tuning a toy base."""

import pytest

import vcm
from vcm.core import registry
from vcm.core.registry import make_network
from vcm.training.base_tuning import BaseTuningRecipe
from vcm.training.tuning import Tuning


def tune(toy_base, data, output, **more):
    settings = {"uses": "machines", "model": toy_base.output, "batch": 2, "report": None, "progress": False}
    return vcm.finetune(data=data, output=output, **settings | more)


def test_any_detector_teaches_the_map_by_its_boxes_and_deployed_decoders_read_it(
    toy_base, photos, tmp_path, astronaut, monkeypatch
):
    nowhere = vcm.FunctionNetwork(lambda image: [], "detection", ["giraffe"])
    monkeypatch.setattr(registry, "make_network", lambda spec, _: nowhere if spec == "mine" else make_network(spec))
    trained = tune(toy_base, photos, tmp_path / "a.safetensors", network="mine", steps=25, learning_rate=0.02)
    deployed, tuned = vcm.Model(toy_base.output), vcm.Model(toy_base.output, trained.output)
    before, after = (vcm.encode(astronaut, "machines", quality=4, model=model) for model in (deployed, tuned))
    assert len(after) < 0.8 * len(before)
    assert (vcm.decode(after, model=deployed).pixels == vcm.decode(after, model=tuned).pixels).all()
    with pytest.raises(vcm.UsageError, match="cannot be differentiated"):
        tune(toy_base, photos, tmp_path / "b.safetensors", network="mine", tune="both")


def test_it_never_returns_a_worse_encoder(toy_base, photos, tmp_path, astronaut):
    trained = tune(toy_base, photos, tmp_path / "a.safetensors", task="classification", steps=2, learning_rate=3)
    assert trained.validations[-1]["cost"] > trained.validations[-1]["lowest cost"]
    models = vcm.Model(toy_base.output), vcm.Model(toy_base.output, trained.output)
    assert len({vcm.encode(astronaut, "machines", model=model) for model in models}) == 1


def test_the_map_that_the_boxes_taught_competes_too(toy_base, labelled, tmp_path):
    trained = tune(toy_base, labelled, tmp_path / "a.safetensors", task="detection", steps=4, box_share=0.5)
    assert [row["step"] for row in trained.validations] == [2, 4]


def test_tuning_the_decoder_gives_a_new_id_and_keeps_the_coder(toy_base, labelled, tmp_path, monkeypatch):
    compete, costs = Tuning.compete, iter([2, 1.5, 1])
    monkeypatch.setattr(Tuning, "compete", lambda self, layer, _: compete(self, layer, next(costs)))
    trained = tune(toy_base, labelled, tmp_path / "a.safetensors", task="segmentation", tune="both", steps=3)
    before, after = vcm.Model(toy_base.output).current("base").module, vcm.Model(trained.output).current("base").module
    assert before.decoder_id != after.decoder_id and before.coder_id == after.coder_id


def test_the_command_refuses_a_task_that_does_not_fit(photos, cli, tmp_path):
    command = ("finetune", "--data", photos, "-o", tmp_path / "a.safetensors")
    cli(*command, "--task", "detecton").refused(2, "did you mean 'detection'")
    cli(*command).refused(2, "name a task")
    cli(*command, "--task", "detection", "--network", "yolox-nano").refused(2, "needs --for machines")
    cli(*command, "--for", "machines", "--task", "detection", "--network", "efficientnet-lite0").refused(2, "not for")


def test_tuning_for_search_needs_no_labels(toy_base, photos, tmp_path):
    quick = {"network": "dinov2:weights=random", "steps": 1, "batch": 1}
    tune(toy_base, photos, tmp_path / "a.safetensors", report=tmp_path / "a-report", **quick)
    assert (tmp_path / "a.safetensors").exists() and not (tmp_path / "a-report").exists()


@pytest.mark.parametrize(("cost", "helped"), [(0.7, True), (3, False)])
def test_the_command_says_when_tuning_did_not_help(toy_base, photos, cli, tmp_path, monkeypatch, cost, helped):
    compete, costs = Tuning.compete, iter([2, cost])
    monkeypatch.setattr(Tuning, "compete", lambda self, layer, _: compete(self, layer, next(costs)))
    monkeypatch.setattr(BaseTuningRecipe, "report_plan", lambda self: None)
    files = ("--data", photos, "-o", tmp_path / "a.safetensors", "--model", toy_base.output)
    run = cli("finetune", "--for", "machines", "--task", "classification", "--steps", 1, *files)
    assert run.status == 0 and ("did not help" not in run.out) == helped
