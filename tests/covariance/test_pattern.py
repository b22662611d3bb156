"""The forms in which users give a pattern of zeros."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse.csgraph import connected_components
from simulated import linear_data, linear_model

from nlmeppz.covariance.pattern import read_pattern

MASK = np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]], dtype=bool)
FRAME = pd.DataFrame(MASK, list("abc"), list("abc"))
DATA = linear_data(6)


def covariances(**options):
    return [name for name in linear_model(DATA, **options).param_names if name.startswith("cov")]


@pytest.mark.parametrize(
    "zeros",
    [
        [("a", "c")],
        [["c", "a"], ("a", "c")],
        ("a", "c"),
        {("a", "c")},
        np.array([["a", "c"]]),
        MASK,
        MASK.tolist(),
        MASK.astype(int),
        MASK.astype(float),
        FRAME,
        FRAME.loc[list("bca"), list("cba")],
        FRAME.astype("boolean"),
    ],
)
def test_every_form_gives_the_same_model(zeros):
    assert covariances(cov_zeros=zeros) == ["cov(a, b)", "cov(b, c)"]


def test_diagonal_and_full():
    assert covariances(cov_zeros="diagonal") == []
    assert covariances(cov_zeros=None) == ["cov(a, b)", "cov(a, c)", "cov(b, c)"]
    assert covariances(cov_zeros=[]) == covariances(cov_zeros=None)


def test_a_matrix_follows_random_and_a_frame_its_labels():
    assert covariances(cov_zeros=MASK, random=list("bac")) == ["cov(b, a)", "cov(a, c)"]
    assert covariances(cov_zeros=FRAME, random=list("bac")) == ["cov(b, a)", "cov(b, c)"]
    assert covariances(cov_zeros=[[0, 1], [1, 0]], random=list("ab")) == []


@pytest.mark.parametrize(
    ("zeros", "message"),
    [
        (~MASK, r"saemix, pass cov_zeros=\(np.asarray\(matrix\) == 0\)"),
        (np.triu(MASK), r"zero at \(a, c\) but not at \(c, a\)"),
        (MASK[:2, :2], "must be 3 by 3"),
        (MASK * 0.5, "only True and False"),
        (np.where(MASK, np.nan, 0), "only True and False"),
        (FRAME.rename(index={"a": "x"}), "rows of cov_zeros are labelled 'x'"),
        ([("a", "C")], "Did you mean 'c'"),
        ([("a", "a")], "with itself"),
        ([("a", "b", "c")], "must be a pair"),
        ([(0, 2)], "give pairs of these names"),
        ("diag", "'diagonal'"),
        ({"a": "b", "c": "b"}, "list of pairs"),
        ([None], "list of pairs"),
        (True, "list of pairs"),
    ],
)
def test_refusals(zeros, message):
    with pytest.raises(ValueError, match=message):
        linear_model(DATA, cov_zeros=zeros)


@pytest.mark.parametrize("seed", range(5))
def test_blocks_are_the_connected_components(seed):
    zeros = np.triu(np.random.default_rng(seed).random((12, 12)) < 0.87, 1)
    pattern = read_pattern(zeros | zeros.T, range(12), "zeros")
    count, labels = connected_components(~pattern.zeros)
    assert len(pattern.blocks) == count
    for block in pattern.blocks:
        assert_array_equal(block, np.flatnonzero(labels == labels[block[0]]))
