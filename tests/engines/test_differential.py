import random
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.engines.differential import compare
from tests.support import needs_native


@pytest.mark.parametrize(
    ("engines", "cases", "least_share"),
    [
        (["compiled"], 400, {"compiled": 0.5}),
        (["auto"], 150, {"compiled": 0.1}),
        pytest.param(["native"], 200, {"native": 0.8, "in regions": 0.2}, marks=needs_native),
        pytest.param(
            ["native", "compiled", "auto", "auto"],
            200,
            {"native": 0.3, "compiled": 0.1, "in regions": 0.05},
            marks=needs_native,
        ),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, list) else "",
)
def test_engines_agree_with_the_interpreter(engines, cases, least_share):
    used = Counter()

    @settings(max_examples=cases)
    @given(st.integers(0, 2**48))
    def agree(seed):
        used.update(compare(random.Random(seed), engines))

    agree()
    total = used.total() - used["in regions"]
    for engine, share in least_share.items():
        assert used[engine] > share * total, f"the cases hardly reach {engine} code"
