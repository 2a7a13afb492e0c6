import numpy as np
import pytest

from srcluster_spark import InvalidInputError
from srcluster_spark.errors import listed, percent
from srcluster_spark.settings import SETTINGS, Settings


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"k": 0}, "`k` must be a whole number from 1 to 1,000,000, not 0"),
        ({"k": 2.5}, "whole number"),
        ({"k": True}, "whole number"),
        ({"k": "3"}, "whole number"),
        ({"delta": float("nan")}, "`delta`"),
        ({"deadline": 0}, "above 0"),
        ({"minCoverage": 80}, "from 0 to 1"),
        ({"scheme": "ring"}, "repetition, cyclic, bernoulli"),
        ({"workers": 10_001}, "from 1 to 10,000"),
        ({"workers": 3, "replication": 4}, "exceeds the 3 workers"),
        ({"replication": 1.5}, "whole number"),
        ({"workers": 4, "dropWorkers": [4]}, "numbered 0 to 3"),
        ({"dropWorkers": [-1]}, "from 0"),
        ({"workers": 4, "dropCount": 5}, "exceeds the 4 workers"),
        ({"workers": 8, "executors": 2, "dropCount": 3}, "exceeds the 2 executors"),
        ({"workers": 4, "executors": 5}, "exceeds the 4 workers"),
        ({"dropExecutors": [0]}, "needs `executors`"),
        ({"scheme": "bernoulli", "placement": "splits"}, "shuffle"),
        ({"assignment": [[1, 0], [1]]}, "differ in length"),
        ({"assignment": [[1, 2]]}, "zeros and ones"),
        ({"assignment": [[0, 0]]}, "no block"),
        ({"assignment": [[1]], "workers": 2}, "one per worker"),
        ({"assignment": [[1]], "scheme": "cyclic"}, "only one"),
        ({"k": 10, "summarySize": 9}, "too small"),
        ({"kRange": range(10**9)}, "up to 200"),
        ({"kRange": []}, "`kRange`"),
        ({"kRange": [2, 30], "summarySize": 20}, "too small for `k=30`"),
        ({"kRange": [2, 3], "summaryType": "centers"}, "one k only"),
        ({"featuresCols": ["x", "x"]}, "each column once"),
        ({"featuresCols": "xy"}, "list of column names"),
    ],
)
def test_an_impossible_setting_is_refused_by_name(values, words):
    with pytest.raises(InvalidInputError, match=words):
        Settings.from_params(values)


def test_numpy_values_become_plain_ones():
    settings = Settings.from_params({"k": np.int64(3), "assignment": np.eye(2), "dropWorkers": np.array([1])})
    assert repr((settings.k, settings.assignment, settings.drop_workers)) == "(3, [[1, 0], [0, 1]], [1])"


def test_a_share_just_below_one_never_reads_as_all():
    assert [percent(share) for share in (1, 1 - 1e-16, 0.8, 0.57)] == ["100 %", "99.9 %", "80 %", "57 %"]


def test_a_long_list_is_cut_short():
    assert listed([2, 7]) == "2 and 7"
    assert listed(range(1000), most=3) == "0, 1 and 998 more"


@pytest.mark.parametrize(
    ("text", "counts"),
    [
        ("2:4", [2, 3, 4]),
        ("2-4", [2, 3, 4]),
        ("10:21:5, 3", [3, 10, 15, 20]),
        ("4:2", None),
        ("0:2", None),
        ("a", None),
    ],
)
def test_a_range_of_k_is_read_from_text(text, counts):
    rule = SETTINGS["kRange"].rule
    assert rule.convert(rule.from_text(text)) == counts
