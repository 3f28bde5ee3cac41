import numpy as np
import pytest

from dcenv.evaluation.sizing.bisection import next_value


def search(keeps, safe, hoped, tolerance=0.01, whole=False):
    kept, broke, tried = safe, hoped, []
    while (value := next_value(kept, broke, abs(hoped - safe), tolerance, whole)) is not None:
        assert min(kept, broke) < value < max(kept, broke)
        tried.append(value)
        kept, broke = (value, broke) if keeps(value) else (kept, value)
    return kept, tried


@pytest.mark.parametrize(
    ("safe", "hoped", "least", "most", "runs"),
    [(2600, 0, 330, 2600, 11), (1e6, 0, 1, 1e6, 17), (1e6, 1, 1, 1e6, 11), (0.5, 40, 0.5, 40, 10)],
)
def test_any_answer_is_found_within_a_percent_of_itself(safe, hoped, least, most, runs):
    for answer in np.exp(np.random.default_rng(0).uniform(np.log(least), np.log(most), 300)):
        found, tried = search(
            lambda value, answer=answer: (value - answer) * (safe - hoped) >= 0, safe, hoped
        )
        assert 0 <= (found - answer) * np.sign(safe - hoped) <= 0.01 * answer
        assert len(tried) <= runs


def test_a_range_may_start_at_zero_or_cross_it():
    assert search(lambda value: value <= 0.37, 0, 1000)[0] == pytest.approx(0.37, rel=0.01)
    assert search(lambda value: value >= -3.3, 50, -50)[0] == pytest.approx(-3.3, rel=0.01)
    found, tried = search(lambda value: value > 0, 100, 0)
    assert found < 1e-6
    assert len(tried) <= 6


def test_whole_numbers_stay_whole_and_small_ones_are_exact():
    for answer in range(1, 90):
        found, tried = search(lambda value, answer=answer: value >= answer, 1000, 0, whole=True)
        assert found == answer
        assert all(isinstance(value, int) for value in tried)


def test_noise_leaves_a_value_that_kept_beside_one_that_broke():
    for seed in range(50):

        def keeps(value, seed=seed):
            return value + np.random.default_rng([seed, round(value * 1e3)]).uniform(-10, 10) >= 500

        found, tried = search(keeps, 2000, 0)
        assert 490 <= found <= 510 * 1.01
        assert all(keeps(value) for value in tried if value >= found)
