"""Functions that get no machine code of their own behave as those that do."""

import gc
import math

import numba
import numpy as np
import pytest

from dcenv import compiled

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def no_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def test_a_callee_serves_python_and_plain_numba_after_it_was_only_linked():
    @compiled()
    def square(x):
        return x * x

    @compiled()
    def hypotenuse(a, b):
        return math.sqrt(square(a) + square(b))

    assert hypotenuse(3.0, 4.0) == 5 and not square.signatures
    assert numba.njit(lambda x: square(x) + 1)(3.0) == 10
    assert square(3.0) == 9
    assert gc.isenabled()


def test_a_callee_allocates_prints_and_raises(capsys):
    @compiled()
    def ones(count):
        if count < 0:
            raise ValueError("negative", count)
        print("count", count)
        return np.ones(count)

    @compiled()
    def total(count):
        return ones(count).sum()

    assert total(4) == 4 and capsys.readouterr().out == "count 4\n"
    with pytest.raises(ValueError, match="-2"):
        total(-2)


def test_functions_call_each_other_in_a_ring():
    names = {}  # with no file they are not cached, which Numba cannot do for a ring
    for name, other, at_zero in (("even", "odd", True), ("odd", "even", False)):
        exec(f"def {name}(n): return {at_zero} if n == 0 else {other}(n - 1)", names)
        names[name] = compiled()(names[name])
    assert [names["even"](n) for n in range(4)] == [True, False, True, False]
