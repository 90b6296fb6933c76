"""Each usual mistake exits 2 with its cause."""

import pytest

from tests.support import SMALL_STUDY, small_data, write_study


def with_text(data):
    data = data.astype({"x1": object})
    data.loc[3, "x1"] = "old"
    return data


MISTAKES = {
    "misspelt column": (SMALL_STUDY.replace('"x2"', '"xx2"'), None, ["'xx2'", "Did you mean 'x2'"]),
    "misspelt key": (SMALL_STUDY.replace("numeric", "numerc"), None, ["'numerc'", "Did you mean 'numeric'"]),
    "text in numbers": (SMALL_STUDY, with_text, ["patients.csv", "'x1'", "row 5", "'old'"]),
    "no rows": (SMALL_STUDY, lambda data: data[:0], ["patients.csv", "empty"]),
    "constant outcome": (SMALL_STUDY, lambda data: data.assign(y=1), ["constant"]),
    "outcome as covariate": (SMALL_STUDY.replace('"x2"', '"y"'), None, ["as a covariate and as an outcome"]),
    "all too small": (SMALL_STUDY + "[small_providers]\nmin_patients = 9999", None, ["No provider is large"]),
    "all problems at once": (SMALL_STUDY.replace('"x2"', '"xx2"'), with_text, ["'xx2'", "'old'"]),
    "not toml": ("[patients", None, ["study.toml", "TOML"]),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_mistake(mistake, tmp_path, cli):
    text, change, expected = MISTAKES[mistake]
    status, output, errors = cli("check", write_study(tmp_path, text, change and change(small_data())))
    assert (status, output) == (2, "")
    assert [part for part in expected if part not in errors] == []


def test_a_file_of_no_bytes(tmp_path, cli):
    study = write_study(tmp_path)
    (tmp_path / "patients.csv").write_bytes(b"")
    status, _, errors = cli("check", study)
    assert status == 2 and "empty" in errors
