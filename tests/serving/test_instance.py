"""The kernel against cases solved on paper, queueing theory, and the same rules in plain SimPy."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from stepwise import StepwiseInstance

from dcenv.model.serving.instance import Instance
from dcenv.model.spec import ServingProfile


def profile(**keys):
    plain = {"step_s": 1, "token_s": 0, "context_s": 0, "max_batch": 8, "max_batch_tokens": 100}
    return ServingProfile(**plain | {"kv_tokens": 1000} | keys)


def serve(of, *requests):
    rows = np.array(requests, float)
    served = Instance(of).serve(rows[:, 0], rows[:, 1:])
    return np.column_stack([served.ttft_s, served.response_s])


def test_a_lone_request_pays_each_term():
    costs = profile(token_s=0.1, sequence_s=0.2, context_s=0.01, first_token_s=5, prompt_token_s=0.5)
    # Its steps read 10, 1 and 1 tokens, and hold 10, 11 and 12.
    assert_allclose(serve(costs, (7, 10, 3)), [[10 + 2.3, 10 + 2.3 + 1.41 + 1.42]])


def test_a_long_prompt_is_read_in_chunks_of_what_decoding_leaves():
    # The second gets 9 tokens beside the first's 1 in each of three steps, and its last in the fourth.
    assert_allclose(serve(profile(max_batch_tokens=10), (0, 1, 9), (0, 28, 1)), [[1, 9], [4, 4]])


def test_a_full_batch_holds_the_next_request_back():
    assert_allclose(serve(profile(max_batch=2), (0, 5, 3), (0, 5, 6), (0, 5, 2)), [[1, 3], [1, 6], [4, 5]])


def test_a_full_cache_evicts_the_newest_which_then_reads_everything_again():
    # Two steps fill the cache. The first runs on alone to 11.5 s; the second reads its 4 + 2, then decodes 2.
    found = serve(profile(kv_tokens=10, token_s=0.5), (0, 4, 5), (0, 4, 5))
    assert_allclose(found, [[5, 5 + 2 + 3 * 1.5], [5, 11.5 + 4 + 2 * 1.5]])


def test_a_batch_of_one_is_an_mg1_queue():
    random, count, rate = np.random.default_rng(1), 3_000_000, 0.05
    outputs = random.integers(1, 28, count)
    lengths = np.column_stack([np.ones(count), outputs])
    served = Instance(profile(max_batch=1)).serve(np.cumsum(random.exponential(1 / rate, count)), lengths)
    load, square = rate * 14, np.mean(np.arange(1, 28) ** 2)
    wait_s = served.ttft_s - 1
    assert wait_s.mean() == pytest.approx(rate * square / (2 * (1 - load)), rel=0.02)  # Pollaczek-Khinchine
    assert np.mean(wait_s < 1e-6) == pytest.approx(1 - load, abs=0.005)


def random_case(seed):
    random = np.random.default_rng(seed)
    times = ("step_s", "token_s", "sequence_s", "context_s", "first_token_s", "prompt_token_s")
    costs = dict(zip(times, random.random(6) * [0.02, 1e-3, 1e-3, 1e-4, 0.1, 1e-3], strict=True))
    limits = {"max_batch": [1, 3, 64], "max_batch_tokens": [2, 16, 512], "kv_tokens": [70, 200, 10_000]}
    of = profile(**costs, **{name: int(random.choice(values)) for name, values in limits.items()})
    gaps = random.exponential(random.choice([0.02, 0.2, 1]), 150) * (random.random(150) < 0.8)
    return of, random.choice([math.inf, 1.5]), np.cumsum(gaps), random.integers(1, 45, (150, 2)).astype(float)


@pytest.mark.slow
def test_the_kernel_agrees_with_plain_simpy_request_by_request():
    evictions = dropped = 0
    for seed in range(120):
        of, timeout_s, arrival_s, lengths = random_case(seed)
        plain, served = StepwiseInstance(of, timeout_s), Instance(of, timeout_s).serve(arrival_s, lengths)
        assert_allclose(
            [served.ttft_s, served.response_s], plain.serve(arrival_s, lengths), 1e-7, err_msg=seed
        )
        evictions, dropped = evictions + plain.evictions, dropped + np.isnan(served.ttft_s).sum()
    assert evictions > 500 and dropped > 500


def test_blocks_and_a_moved_clock_change_nothing():
    for seed in range(60):
        of, timeout_s, arrival_s, lengths = random_case(seed)
        whole = Instance(of, timeout_s).serve(arrival_s, lengths)
        instance, parts, width = Instance(of, timeout_s), [], arrival_s[-1] / 6.5
        for block in range(7):
            due = arrival_s // width == block
            parts.append(
                instance.serve(arrival_s[due] - block * width, lengths[due], width if block < 6 else math.inf)
            )
            instance = instance.handed_on(width)
        for name in ("ttft_s", "response_s"):
            found = np.concatenate([getattr(part, name) for part in parts])
            assert_allclose(np.sort(found), np.sort(getattr(whole, name)), 1e-7, err_msg=seed)


def test_a_client_sends_its_next_request_when_it_has_heard_of_the_last():
    served = Instance(profile(first_token_s=0.5)).serve(
        np.array([0, 0, 0, 9.0]), np.full((4, 2), 3.0), clients=2
    )
    # The first two end after 3 steps, and are heard of at 3.5. The last is not due before 9.
    assert_allclose([served.arrival_s, served.response_s], [[0, 0, 3.5, 9], [3.5] * 4])


@pytest.mark.slow
def test_a_closed_loop_is_served_as_its_arrivals_would_be_and_keeps_to_its_clients():
    for seed in range(60):
        of, _, due_s, lengths = random_case(seed)
        of, clients = of.model_copy(update={"prompt_token_s": 0.0}), 1 + seed % 7
        served = Instance(of).serve(due_s, lengths := lengths.clip(max=35), clients=clients)
        plain = StepwiseInstance(of).serve(served.arrival_s, lengths)
        assert_allclose([served.ttft_s, served.response_s], plain, 1e-7, err_msg=seed)
        free_s = np.r_[np.zeros(clients), np.sort(served.arrival_s + served.response_s)[:-clients]]
        assert_allclose(served.arrival_s, np.maximum(due_s, free_s), 1e-9, err_msg=seed)


def test_a_dropped_request_frees_its_client():
    served = Instance(profile(kv_tokens=5)).serve(
        np.zeros(3), np.array([[9, 9], [9, 9], [1, 2.0]]), clients=1
    )
    assert_allclose(served.response_s, [np.nan, np.nan, 2])
