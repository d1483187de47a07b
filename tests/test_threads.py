import pytest

from tests.helpers import python

SCRIPT = """
from concurrent.futures import ThreadPoolExecutor
import torch
from botorch.acquisition import LogExpectedImprovement
from tests.helpers import bowl, run

torch.set_num_threads(2)
search, objective, beside = set(), set(), set()

def acquisition(model, best_f):
    search.add(torch.get_num_threads())
    with ThreadPoolExecutor(1) as pool:
        beside.add(pool.submit(torch.get_num_threads).result())
    return LogExpectedImprovement(model, best_f)

run(lambda x: objective.add(torch.get_num_threads()) or bowl(x), budget=16, acquisition=acquisition)
print(*search, *objective, *beside, torch.get_num_threads())
"""


@pytest.mark.slow
def test_a_small_search_takes_one_thread_and_leaves_all_others_their_own():
    assert python("-c", SCRIPT).split() == ["1", "2", "2", "2"]


LARGE_FIT = """
import threading, torch
from botorch_mambo.models._submodels import neighbours
from tests.helpers import points
from tests.models.test_large_data import on_ripples

solve, seen, means = neighbours.Neighbours._solve, set(), []

def watched(*arguments):
    seen.add((threading.current_thread() is threading.main_thread(), torch.get_num_threads()))
    return solve(*arguments)

neighbours.Neighbours._solve = watched
for threads in (1, 2):
    torch.set_num_threads(threads)
    seen.clear()
    with torch.inference_mode(threads == 2):
        model = on_ripples().fit()
    print((False, 1) in seen, max(count for _, count in seen), torch.get_num_threads())
    means.append(model.posterior(points(5, 2)).mean)
print(torch.allclose(*means, atol=1e-9), any("mambo" in t.name for t in threading.enumerate()))
"""


@pytest.mark.slow
def test_a_large_fit_shares_out_whole_tasks_with_the_same_result():
    assert python("-c", LARGE_FIT).splitlines() == ["False 1 1", "True 1 2", "True False"]
