"""Code asks an outcome's family what it can do, so that a new kind of outcome is one module."""

import re

from tests.support import ROOT

NAMES_THE_KIND = re.compile(
    r"\bBINARY\b|\bBinary\b[(),]|[\"']binary[\"']|\.binary\b(?! import)|\bbinary: bool"
)


def test_at_most_ten_files_know_whether_an_outcome_is_binary():
    # The simulations make up binary data, so they must name the kind.
    source = [path for path in (ROOT / "casemix").rglob("*.py") if "synthetic" not in path.parts]
    # A docstring may list the settings of `type`.
    code = {path: re.sub(r'""".*?"""', "", path.read_text(encoding="utf-8"), flags=re.S) for path in source}
    knowing = [path.relative_to(ROOT).as_posix() for path in source if NAMES_THE_KIND.search(code[path])]
    assert "casemix/methods/core/outcome.py" in knowing and len(knowing) <= 10, knowing
