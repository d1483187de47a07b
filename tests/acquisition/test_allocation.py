import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_mambo import allocate_ocba

MEANS, VARIANCES = np.array([1.0, 2.0, 3.0, 5.0]), np.array([4.0, 1.0, 9.0, 2.0])


@pytest.mark.parametrize("counts", [[0, 0, 0, 0], [5000, 10, 900, 40]])
def test_totals_meet_the_ocba_ratios(counts):
    totals = counts + allocate_ocba(MEANS, VARIANCES, counts, 10**6)
    ratios = VARIANCES[1:] / (MEANS[1:] - 1) ** 2
    np.testing.assert_allclose(totals[1:] / totals[1], ratios / ratios[0], rtol=1e-3)
    assert totals[0] == pytest.approx(
        2 * np.sqrt((totals[1:] ** 2 / VARIANCES[1:]).sum()), rel=1e-3
    )


def test_a_point_above_its_share_gets_no_more():
    assert allocate_ocba(MEANS, VARIANCES, [2, 2, 500, 2], 50)[2] == 0


def test_maximising_mirrors_minimising_and_tensors_give_tensors():
    found = allocate_ocba(torch.tensor(-MEANS), VARIANCES, [2] * 4, 40, maximize=True)
    assert found.dtype == torch.long
    assert found.tolist() == allocate_ocba(MEANS, VARIANCES, [2] * 4, 40).tolist()


@pytest.mark.parametrize(
    ("means", "variances", "counts", "expected"),
    [
        ([1, 1, 9], [1, 1, 1], [3, 3, 3], [6, 6, 0]),
        ([1, 2, 3], [0, 0, 0], [3, 3, 3], [4, 4, 4]),
        ([1, 2, 3], [1, 0, 0], [3, 3, 3], [12, 0, 0]),
        ([1, 2, 3], [0, 1, 0], [3, 3, 3], [0, 12, 0]),
        ([1, 2], [4, np.nan], [5, 1], [4, 8]),
        ([1, 2], [4, 0], [5, 1], [4, 8]),
        ([7], [1], [1], [12]),
    ],
)
def test_ties_zero_variances_and_single_replications(means, variances, counts, expected):
    assert allocate_ocba(means, variances, counts, 12).tolist() == expected


@pytest.mark.parametrize(
    "wrong",
    [
        {"means": [1, np.nan]},
        {"variances": [1, -1]},
        {"counts": [2]},
        {"counts": [2, 0.5]},
        {"budget": -1},
    ],
)
def test_bad_input_is_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        allocate_ocba(
            **({"means": [1, 2], "variances": [1, 1], "counts": [2, 2], "budget": 3} | wrong)
        )


rows = st.tuples(st.floats(-1e12, 1e12), st.floats(0, 1e12), st.integers(0, 10**5))


@settings(max_examples=300)
@given(st.lists(rows, min_size=1, max_size=12), st.integers(0, 10**6))
def test_allocations_sum_to_the_budget(table, budget):
    extra = allocate_ocba(*zip(*table, strict=True), budget)
    assert extra.sum() == budget and extra.min() >= 0


def test_columns_and_one_count_for_all_give_what_vectors_give():
    means, variances = torch.tensor([1.0, 1.3, 2.0, 0.9]), torch.tensor([0.5, 1.0, 2.0, 0.1])
    counts = torch.full((4,), 4)
    expected = allocate_ocba(means, variances, counts, 20)
    for count in (4, torch.tensor(4), counts):
        assert torch.equal(allocate_ocba(means[:, None], variances[:, None], count, 20), expected)
    assert torch.equal(allocate_ocba(means, variances, counts[:, None], 20), expected[:, None])
    with pytest.raises(ValueError, match="means"):
        allocate_ocba(means.view(2, 2), variances.view(2, 2), 4, 20)
