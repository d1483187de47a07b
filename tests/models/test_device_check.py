"""The script with which a user checks a GPU."""

import pytest
import torch

from benchmarks.device import SAME_MODEL, compare
from tests.helpers import python


@pytest.mark.slow
def test_the_command_runs_on_the_cpu():
    assert python("-m", "benchmarks.device", "--quick", "--device", "cpu").count("| yes |") == 7


@pytest.mark.parametrize("wrong", [1.001, torch.nan])
def test_a_device_that_differs_fails(wrong, capsys):
    def check(device):
        return lambda: torch.tensor([1.0 if device == "cpu" else wrong])

    assert not compare({"made up": (check, SAME_MODEL)}, "another")
    assert "| NO |" in capsys.readouterr().out
