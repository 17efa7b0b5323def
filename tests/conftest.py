import os
import subprocess
import sys
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

import toys
from support import photo
from vcm.cli import main
from vcm.data.images import write_image
from vcm.system.files import write_atomically

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
os.environ |= {"FIFTYONE_DO_NOT_TRACK": "true", "RAY_USAGE_STATS_ENABLED": "0", "ORT_DISABLE_TELEMETRY": "1"}
os.environ.setdefault("VCM_TEST_OFFLINE", os.environ.get("HF_HUB_OFFLINE", "0"))
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # On any system, this keeps Ray on loopback.


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail if anything is skipped, as CI does for detectron2")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--no-skips") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """A cache of the tests' own, which starts with nothing but the detector's weights."""
    import torch

    from vcm_tasks.yolox import WEIGHTS

    torch.set_num_threads(1)
    weights, folder = WEIGHTS.load(), tmp_path_factory.mktemp("cache")
    write_atomically(folder / "weights" / WEIGHTS.file_name, weights)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("VCM_CACHE", str(folder))
        yield folder


@pytest.fixture(scope="session")
def from_hub():
    """Brings a model's files into the hub's cache. Nothing else in the tests may reach the hub."""

    def download(name, *files):
        script = "import sys, huggingface_hub as hub; [hub.hf_hub_download(sys.argv[1], one) for one in sys.argv[2:]]"
        offline = os.environ["VCM_TEST_OFFLINE"]
        command = [sys.executable, "-c", script, name, *files]
        run = subprocess.run(command, env={**os.environ, "HF_HUB_OFFLINE": offline}, capture_output=True, text=True)
        if run.returncode and offline != "0":
            pytest.skip(f"HF_HUB_OFFLINE is set, and {name} is not in the hub's cache")
        assert run.returncode == 0, run.stderr
        return name

    return download


@dataclass
class Run:
    status: int
    out: str
    err: str

    def refused(self, status, *words):
        """One line on standard error, with all these words."""
        assert self.status == status, self.err
        assert len(self.err.splitlines()) == 1, self.err
        for word in words:
            assert str(word) in self.err


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in (*arguments, "--quiet")])
        return Run(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def astronaut():
    return photo("astronaut.png", 256)


@pytest.fixture(scope="session")
def whole_stream(astronaut):
    import vcm

    return vcm.encode(astronaut, "all", quality=3)


@pytest.fixture(scope="session")
def photos(tmp_path_factory):
    """Five small unlabelled photos."""
    folder = tmp_path_factory.mktemp("photos")
    for name in ("astronaut.png", "camera.png", "chelsea.png", "coffee.png", "motorcycle_left.png"):
        write_image(folder / name, photo(name, 256))
    return folder


@pytest.fixture(scope="session")
def labelled(tmp_path_factory):
    """The same photos as a COCO set, model-labelled."""
    from support import write_coco

    return write_coco(tmp_path_factory.mktemp("labelled"))


@pytest.fixture(scope="session")
def sequence(tmp_path_factory):
    from support import write_sequence

    return write_sequence(tmp_path_factory.mktemp("sequences") / "walk", 9)


@pytest.fixture(scope="session")
def toy_picture(photos, tmp_path_factory):
    return toys.train("trellis-picture", photos, tmp_path_factory, toys.PICTURE, steps=41, learning_rate=0.004)


@pytest.fixture(scope="session")
def toy_base(photos, tmp_path_factory):
    return toys.train("base", photos, tmp_path_factory, toys.BASE, steps=40, learning_rate=0.003)


@pytest.fixture(scope="session")
def toy_refinement(toy_base, toy_picture, photos, tmp_path_factory):
    toy = {"widths": [8, 16], "crop": 64, "statistics_batches": 4, "steps": 60, "learning_rate": 0.01}
    return toys.train(
        "refinement", photos, tmp_path_factory, toys.SMALL | toy, model=[toy_base.output, toy_picture.output]
    )


@pytest.fixture(scope="session")
def toy_clips(tmp_path_factory):
    return toys.write_clips(tmp_path_factory.mktemp("clips"))


@pytest.fixture(scope="session")
def toy_inter(toy_base, toy_clips, photos, tmp_path_factory):
    return toys.train(
        "base-conditional", toy_clips, tmp_path_factory, toys.BASE_INTER, photos=[photos], model=toy_base.output
    )


@pytest.fixture
def meter(monkeypatch):
    """Lets `meter` name a network. Gives the camera and the number of each frame that it has seen."""
    import live_support

    monkeypatch.setattr("vcm.core.registry.make_network", live_support.make_network)
    monkeypatch.delenv("VCM_TOKEN", raising=False)
    live_support.seen.clear()
    return live_support.seen
