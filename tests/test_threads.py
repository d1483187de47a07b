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


def test_a_small_search_takes_one_thread_and_leaves_all_others_their_own():
    assert python("-c", SCRIPT).split() == ["1", "2", "2", "2"]
