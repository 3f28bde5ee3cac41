"""Continuous batching in plain SimPy, a step and a request at a time. The kernel is checked against it."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
import simpy

from dcenv.model.arrays import Array
from dcenv.model.spec import ServingProfile
from dcenv.sim.engines.base import Process


@dataclass(eq=False)
class _Request:
    arrival_s: float
    prompt: int
    output: int
    made: int = 0
    cached: int = 0
    first_s: float = math.nan
    last_s: float = math.nan


class StepwiseInstance:
    def __init__(self, profile: ServingProfile, timeout_s: float = math.inf) -> None:
        self.profile, self.timeout_s = profile, timeout_s
        self.env = simpy.Environment()
        self.waiting: deque[_Request] = deque()
        self.running: list[_Request] = []
        self.free = profile.kv_tokens
        self.evictions = 0
        self.work = self.env.event()

    def serve(self, arrival_s: Array, lengths: Array) -> tuple[Array, Array]:
        """Each request's time to its first and its last token; NaN if it was dropped."""
        rows = zip(arrival_s.tolist(), lengths.astype(int).tolist(), strict=True)
        requests = [_Request(time, *tokens) for time, tokens in rows]
        self.env.process(self._arrivals(requests))
        self.env.process(self._steps())
        self.env.run()
        extra_s = self.profile.first_token_s + self.profile.prompt_token_s * lengths[:, 0]
        first_s, last_s = np.array([(one.first_s, one.last_s) for one in requests]).T - arrival_s + extra_s
        return first_s, last_s

    def _arrivals(self, requests: list[_Request]) -> Process:
        previous_s = 0.0
        for request in requests:
            if request.arrival_s > previous_s:
                yield self.env.timeout(request.arrival_s - self.env.now)
            previous_s = request.arrival_s
            self.waiting.append(request)
            if not self.work.triggered:
                self.work.succeed()

    def _steps(self) -> Process:
        profile = self.profile
        while True:
            if not (batch := self._schedule()):
                self.work = self.env.event()
                yield self.work
                continue
            yield self.env.timeout(
                profile.step_s
                + profile.token_s * sum(batch.values())
                + profile.sequence_s * len(batch)
                + profile.context_s * (profile.kv_tokens - self.free)
            )
            for request in batch:
                if request.cached == request.prompt + request.made:
                    self._emit(request)

    def _schedule(self) -> dict[_Request, int]:
        """The tokens that each request gets in the next step."""
        batch: dict[_Request, int] = {}
        budget, evictions = self.profile.max_batch_tokens, self.evictions
        while budget:
            if len(batch) == len(self.running) and (self.evictions > evictions or not self._admit()):
                break
            request = self.running[len(batch)]
            tokens = min(request.prompt + request.made - request.cached, budget)
            if tokens > self.free:
                self._evict()
                continue
            batch[request] = tokens
            request.cached += tokens
            self.free -= tokens
            budget -= tokens
        return batch

    def _admit(self) -> bool:
        while self.waiting and len(self.running) < self.profile.max_batch:
            request = self.waiting[0]
            gave_up = request.made == 0 and self.env.now - request.arrival_s > self.timeout_s
            if gave_up or request.prompt + request.output - 1 > self.profile.kv_tokens:
                self.waiting.popleft()
            elif request.prompt + request.made > self.free:
                return False
            else:
                self.running.append(self.waiting.popleft())
                return True
        return False

    def _evict(self) -> None:
        request = self.running.pop()
        self.free, request.cached = self.free + request.cached, 0
        self.waiting.appendleft(request)
        self.evictions += 1

    def _emit(self, request: _Request) -> None:
        request.made += 1
        if request.made == 1:
            request.first_s = self.env.now
        if request.made == request.output:
            request.last_s = self.env.now
            self.running.remove(request)
            self.free += request.cached
