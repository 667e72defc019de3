import random
from collections import Counter

import pytest

from tests.engines.differential import compare
from tests.support import EFFORT, needs_native


@pytest.mark.parametrize(
    ("engines", "cases", "least_share"),
    [
        (["compiled"], 100, {"compiled": 0.5}),
        (["auto"], 40, {"compiled": 0.1}),
        pytest.param(["native"], 50, {"native": 0.8, "in regions": 0.2}, marks=needs_native),
        pytest.param(
            ["native", "compiled", "auto", "auto"],
            50,
            {"native": 0.3, "compiled": 0.1, "in regions": 0.05},
            marks=needs_native,
        ),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, list) else "",
)
def test_engines_agree_with_the_interpreter(engines, cases, least_share):
    used = Counter()
    for seed in range(cases * EFFORT):
        try:
            used.update(compare(random.Random(seed), engines))
        except Exception as error:
            error.add_note(f"failed at --seed {seed}")
            raise
    total = used.total() - used["in regions"]
    for engine, share in least_share.items():
        assert used[engine] > share * total, f"the cases hardly reach {engine} code"
