import os
import tempfile

# Test processes run side by side, and start others; one thread each is quickest.
for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"
os.environ["MPLBACKEND"] = "Agg"
# A killed build leaves a lock in torch's shared cache of extensions, and later builds wait on it
# for ever. So each test process, with those that it starts, has a new cache of its own.
_EXTENSIONS = tempfile.TemporaryDirectory(prefix="torch_extensions_")
os.environ["TORCH_EXTENSIONS_DIR"] = _EXTENSIONS.name

import pytest  # noqa: E402
import torch  # noqa: E402
from botorch.acquisition.multi_objective import logei  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_unconfigure():
    _EXTENSIONS.cleanup()


@pytest.fixture(autouse=True)
def _skip_botorchs_extension(monkeypatch):
    """It takes a minute to compile, and BoTorch computes the same values without it."""
    monkeypatch.setattr(logei, "_try_load_fused_kernel", lambda: None, raising=False)


@pytest.fixture(autouse=True)
def _seed_torch():
    torch.manual_seed(0)
