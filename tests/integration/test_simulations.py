"""The designs that no other test runs, each at a size that shows its pattern."""

import numpy as np
import pytest

from casemix.synthetic.designs import kenya, targeted
from casemix.synthetic.designs.plan import Plan


@pytest.mark.long
def test_under_effect_modification_weights_remove_the_bias_and_the_hierarchical_model_does_not():
    ((_, table),) = kenya.simulate(Plan(60, only={"table": ["bias"], "scenario": ["modification"]}))
    bias = table.set_index("approach")["bias"]
    assert bias["weighted"] < bias["unweighted"] / 3 and bias["hierarchical"] > 0.7 * bias["unweighted"]


@pytest.mark.long
def test_the_targeted_papers_errors_are_reproduced():
    asked = {
        "practices": ["100"],
        "target": ["system"],
        "columns": ["plain"],
        "method": ["fixed_effects", "ipw", "layered"],
    }
    (_, table), _ = targeted.simulate(Plan(12, only=asked))
    assert len(table) == 12
    np.testing.assert_allclose(table["rmse"], table["rmse_printed"], rtol=0.1)


def test_the_command_prints_tables_and_explains_a_wrong_factor(cli):
    status, printed, _ = cli("simulate", "decomposition", "--only", "table=truth")
    assert status == 0 and "True components" in printed and "2.379" in printed
    status, _, errors = cli("simulate", "kenya", "--only", "tabel=bias")
    assert status == 2 and "Did you mean 'table'" in errors
