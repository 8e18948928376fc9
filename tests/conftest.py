import signal
import sys
from pathlib import Path

import pytest

import varlp

ROOT = Path(__file__).parent.parent
DATA = Path(__file__).parent / "data"
REFERENCE = ROOT.parent / "shared" / "models"


def reference(name):
    """A public model's path. They are not part of this project, so tests skip where they are absent."""
    if not (REFERENCE / name).exists():
        pytest.skip("the public reference models are not beside this checkout")
    return REFERENCE / name


def small(name):
    return varlp.read(DATA / "small" / f"{name}.csv")


@pytest.fixture(scope="session", autouse=True)
def hear_ctrl_c():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def microgrid():
    return varlp.examples.microgrid()


@pytest.fixture
def machine():
    return varlp.examples.maintenance()


@pytest.fixture(params=["never", "always"], ids=["interpreted", "compiled"])
def both_paths(request, monkeypatch):
    monkeypatch.setenv("VARLP_COMPILE", request.param)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
