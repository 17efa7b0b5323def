"""What programs written against a release rely on. released_surface.json changes only with an upgrade step."""

import argparse
import ast
import inspect
import json
from pathlib import Path

import pytest

import vcm
from support import ROOT
from vcm.cli.parser import make_parser
from vcm.core.registry import lookup
from vcm.evaluation.config import EvalConfig
from vcm.training.finetune import FinetuneSettings

RELEASED = json.loads((ROOT / "tests" / "released_surface.json").read_text())


def spelled(parameter):
    prefix = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**", parameter.KEYWORD_ONLY: "*,"}
    value = parameter.default.name if isinstance(parameter.default, Path) else parameter.default  # Wherever installed.
    default = "" if value is parameter.empty else f"={value!r}"
    return prefix.get(parameter.kind, "") + parameter.name + default


def assert_takes_the_same_calls(function, released):
    now = [spelled(parameter) for parameter in inspect.signature(function).parameters.values()]
    positional = [one for one in released if not one.startswith("*")]
    assert now[: len(positional)] == positional
    assert set(released) <= set(now)
    assert all("=" in added or added.startswith("**") for added in set(now) - set(released))


def test_names():
    assert set(RELEASED["names"]) <= set(vcm.__all__)


@pytest.mark.parametrize(("name", "released"), RELEASED["calls"].items())
def test_signatures(name, released):
    owner, _, method = name.partition(".")
    assert_takes_the_same_calls(getattr(getattr(vcm, owner), method) if method else getattr(vcm, owner), released)


def test_members_stay_and_plug_ins_need_no_new_method():
    for name, members in RELEASED["members"].items():
        cls = getattr(vcm, name)
        annotated = {key for base in cls.__mro__ for key in vars(base).get("__annotations__", ())}
        assert set(members) <= annotated | set(dir(cls)), name
    for name, methods in RELEASED["abstract"].items():
        assert getattr(vcm, name).__abstractmethods__ <= set(methods)


@pytest.mark.parametrize(("command", "released"), RELEASED["flags"].items())
def test_flags(command, released):
    (commands,) = [action for action in make_parser()._actions if isinstance(action, argparse._SubParsersAction)]
    actions = commands.choices[command]._actions
    by_name = {name: action for action in actions for name in action.option_strings or [action.dest]}
    for names, facts in released.items():
        for action in (by_name[name] for name in names.split()):
            takes_more = not action.option_strings and (facts["nargs"], action.nargs) == (None, "+")
            assert (action.nargs == facts["nargs"] or takes_more) and action.required <= facts["required"], names
            assert (None if action.default is None else str(action.default)) == facts["default"], names
            assert action.choices is None or set(facts["choices"]) <= set(action.choices), names
    known = {name for names in released for name in names.split()}
    assert all(name in known for name, action in by_name.items() if action.required)


@pytest.mark.parametrize("kind", ["codec", "network", "tracker"])
def test_the_keys_of_specs(kind):
    for name, released in RELEASED[kind].items():
        built = lookup(kind, name)
        if name in ("h264", "hevc"):  # They share a constructor, and each has its own preset.
            preset = ast.literal_eval(released[0].removeprefix("preset="))
            assert built().identity() == built(preset).identity()
            released = ["preset=None", *released[1:]]
        assert_takes_the_same_calls(built, released)


def test_the_keys_of_configs():
    classes = {"eval": EvalConfig, "finetune": FinetuneSettings}
    for name, keys in RELEASED["settings"].items():
        assert set(keys) <= set((classes.get(name) or lookup("recipe", name).settings_class).model_fields), name


def test_the_import_that_the_plug_in_guide_shows():
    from vcm_tasks.zoo_classifiers import timm_network

    assert_takes_the_same_calls(timm_network, RELEASED["network"]["timm"])
