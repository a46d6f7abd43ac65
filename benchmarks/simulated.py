"""Predict a run on many workers, by doing its jobs on one.

The pool splits and queues its jobs as it would for that many. Each is timed on the processor, and is placed on the
imagined worker that is free first. The main process keeps its own processor time, and waits for a result until that job
would have ended. Jobs and results cross one link, one at a time in each direction.

Every imagined worker pays for starting Python, and for what a kind of task costs more the first time than the second,
such as recording the solver or loading compiled code. The model leaves out contention for memory and for the network.
"""

import heapq
import pickle
import time
from collections import defaultdict
from typing import Any

import cloudpickle
from loky import ProcessPoolExecutor

from tdbcur_wrap.parallel.backends import Backend
from tdbcur_wrap.parallel.worker import Job, Outcome, perform

# 10 Gbit/s, and a scheduler's time for each job.
BYTES_A_SECOND, LATENCY = 1.25e9, 1e-3


class Simulated(Backend):
    def __init__(self, count: int) -> None:
        super().__init__(
            ProcessPoolExecutor(1, env={"OPENBLAS_NUM_THREADS": "1", "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}), count
        )
        self._starting = self._executor.submit(_started).result()
        self._free: list[tuple[float, int]] = []
        self._first_use: dict[str, float] = {}
        self._used: set[tuple[int, str]] = set()
        self._waits: dict[str, float] = defaultdict(float)
        self._sent = self._received = 0.0  # when each direction of the link is next free
        self._bytes, self._tasks, self._own = 0, 0.0, 0.0  # the last is the time that this model takes

    def submit(self, job: Job) -> Any:
        sent, now, kind = cloudpickle.dumps(job), self._now(), job.task.__name__
        before = time.process_time()
        self._free = self._free or [(now + self._starting, worker) for worker in range(self.count)]
        seconds, result = self._executor.submit(_timed, sent).result()
        if kind not in self._first_use:
            first, seconds = seconds, self._executor.submit(_timed, sent).result()[0]
            self._first_use[kind] = max(0, first - seconds)
        free, worker = heapq.heappop(self._free)
        seconds += self._first_use[kind] * ((worker, kind) not in self._used)
        self._used.add((worker, kind))
        self._sent = max(self._sent, now) + LATENCY + len(sent) / BYTES_A_SECOND
        heapq.heappush(self._free, (end := max(free, self._sent) + seconds, worker))
        self._bytes, self._tasks = self._bytes + len(sent) + len(result), self._tasks + seconds
        self._own += time.process_time() - before
        return kind, end, result

    def wait(self, future: Any) -> Outcome | None:
        kind, end, result = future
        self._received = max(self._received, end) + len(result) / BYTES_A_SECOND
        self._waits[kind] += max(0, self._received - self._now())
        return pickle.loads(result)

    def close(self) -> None:
        self._executor.shutdown()

    def predicted(self, processor_seconds: float) -> tuple[float, str]:
        """The call's seconds, given those that it took on this process's processor; and where they go."""
        main = processor_seconds - self._own
        waits = ", ".join(f"{seconds:.2f} s for {kind}" for kind, seconds in self._waits.items() if seconds)
        return main + sum(self._waits.values()), (
            f"The main process works for {main:.2f} s, and waits {waits}. A worker starts in {self._starting:.2f} s. "
            f"The tasks take {self._tasks:.0f} s in all, and move {self._bytes / 1e6:.0f} MB."
        )

    def _now(self) -> float:
        return time.process_time() - self._own + sum(self._waits.values())


def _started() -> float:
    return time.process_time()


def _timed(sent: bytes) -> tuple[float, bytes]:
    start = time.process_time()
    result = cloudpickle.dumps(perform(pickle.loads(sent)))
    return time.process_time() - start, result
