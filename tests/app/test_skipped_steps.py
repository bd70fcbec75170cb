"""Steps that the GradScaler skips are counted, whatever the rule."""

import pytest

from helpers import metrics, train


@pytest.mark.parametrize("rule", ["mean", "medoid"])
def test_a_step_that_the_scaler_skips_is_counted(rule, tmp_path):
    result = train(tmp_path, f"--rule={rule}", "--fp16", "--steps=4", "--fault=nan:start=3")
    assert [row["skipped"] for row in metrics(tmp_path)] == [False, False, True, True]
    assert result["skipped_steps"] == 2
