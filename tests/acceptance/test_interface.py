"""Every name that a release offered is still offered."""

import importlib
import re

import pytest

from tests.interface import interface
from tests.support import ROOT


@pytest.mark.parametrize(
    "release", sorted((ROOT / "tests" / "stored").glob("interface-*.txt")), ids=lambda p: p.stem
)
def test_nothing_released_has_gone(release):
    promised = set(release.read_text(encoding="utf-8").splitlines())
    assert len(promised) > 1000 and sorted(promised - interface()) == []


def test_the_deployments_entry_point_is_a_flow():
    text = (ROOT / "deployment" / "prefect.yaml").read_text(encoding="utf-8")
    module, name = re.search(r"entrypoint: (\S+)\.(\w+)", text).groups()
    assert (module, name) == ("casemix.flows.study", "run_scheduled")
    assert getattr(importlib.import_module(module), name).name == "casemix-scheduled"
