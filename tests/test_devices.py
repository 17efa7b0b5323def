import subprocess
import sys

import pytest
from torch.utils import backend_registration

from support import ROOT


@pytest.mark.skipif(not hasattr(backend_registration, "_DummyBackendModule"), reason="needs a newer torch")
def test_nothing_strays_between_the_processor_and_a_device():
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", "tests/device_checks.py"]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0 and " passed" in run.stdout, run.stdout[-6000:]
