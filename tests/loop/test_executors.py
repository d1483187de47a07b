"""What an executor needs beyond `submit`: its futures, its devices, and its moment to fork."""

import multiprocessing
import pickle
import sqlite3
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

from botorch_mambo import load_result
from botorch_mambo._space import box
from botorch_mambo.loop._execution.task import Finished, Task
from tests.helpers import bowl, run
from tests.loop.test_dask import DESIGN, client_of


def from_worker(returned):
    """The value as the driver gets it."""
    task = pickle.loads(pickle.dumps(Task(eval, ("0",), {}, (), None)))
    (_, *rest), places = task.args
    return Finished.of(task.func((lambda code: returned, *rest), places)).returned


def _refuse():
    raise RuntimeError("Attempting to deserialize object on a CUDA device")


class Foreign:
    """One number on a device that the driver lacks, as CuPy or JAX would hold it."""

    shape = (1,)

    def tolist(self):
        return [0.25]

    def __reduce__(self):
        return _refuse, ()


class OnGpu(torch.Tensor):
    def cpu(self):
        return self.as_subclass(torch.Tensor)

    def tolist(self):
        raise AssertionError("The tensor itself should arrive.")

    def __reduce_ex__(self, protocol):
        return _refuse, ()


def test_numbers_on_a_workers_device_reach_a_driver_without_it():
    loss = (torch.tensor(0.25, requires_grad=True) * 2).as_subclass(OnGpu)
    got = from_worker({"cost": (loss, Foreign()), "folder": Path("runs")})
    assert got == {"cost": (0.5, [0.25]), "folder": Path("runs")}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_a_cuda_tensor_arrives_on_the_cpu():
    assert from_worker(torch.ones((), device="cuda")).device.type == "cpu"


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_pool_forks_before_the_device_is_touched(monkeypatch):
    children, read_device = [], box.read_device
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:

        def spy(device):
            children.append(len(pool._processes))
            return read_device(device)

        monkeypatch.setattr(box, "read_device", spy)
        run(bowl, budget=4, initial_points=4, executor=pool, device="cpu")
    assert children[0] == 2


def distance(x, target, nested, label):
    assert label == ("plain", 1) and nested["weights"][1] == 3
    return float(np.square(x - target).sum() * nested["weights"][0][0])


@pytest.mark.slow
def test_dask_futures_among_the_args_arrive_as_data():
    with client_of(1) as client:
        target, weights = client.scatter(np.full(3, 0.3)), client.submit(np.full, 1, 2.0)
        args = target, {"weights": [weights, 3]}, ("plain", 1)
        history = run(distance, args=args, executor=client.get_executor(), **DESIGN).history
    assert [e.value for e in history] == [2 * np.square(e.x - 0.3).sum() for e in history]


def test_sqlite_gets_one_positional_argument_as_python_3_15_demands(monkeypatch, path):
    connect = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda name, **options: connect(name, **options))
    run(bowl, budget=4, initial_points=4, storage=path)
    assert load_result(path).n_evaluations == 4
