"""Take every sample through an explicit window, in long steps."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import cloudpickle
import numpy as np

from tdbcur_wrap.base.arrays import Array, Index, joined
from tdbcur_wrap.linalg.extremes import Beyond
from tdbcur_wrap.methods.projected.everyone import Passed, Watch
from tdbcur_wrap.methods.projected.explicit.long_steps import Schedule, along, halved
from tdbcur_wrap.methods.projected.explicit.rows import StepRows
from tdbcur_wrap.methods.projected.explicit.seated import SeatedRows
from tdbcur_wrap.methods.sweeps import row_parts
from tdbcur_wrap.parallel.pool import InProcess, WorkerPool
from tdbcur_wrap.stepping.stepper import Stepper

# The samples with the most unusual coefficients that are taken again with shorter steps, at first.
RETRIED = 32


@dataclass(frozen=True, eq=False)
class Journey:
    """From the coefficients `left @ right.T`, to those after the steps `stops`.

    After the steps `marks`, the `gauge` (m, q) turns them into observations.
    """

    pool: InProcess
    rows: StepRows | SeatedRows
    left: Array
    right: Array
    stops: list[int]
    gauge: Array
    marks: list[int]

    def take(
        self, samples: Index, schedule: Schedule, watch: Watch | None = None, looks: tuple[int, ...] = ()
    ) -> tuple[list[Array], list[Beyond], Array]:
        """The `watch` is shown the states after the steps `looks`."""
        sent = cloudpickle.dumps(self.rows) if isinstance(self.pool, WorkerPool) else self.rows  # it may have closures
        given, parts = (
            (self.left, sent, schedule, self.stops, watch, looks, self.gauge, self.marks),
            row_parts(self.pool, len(samples)),
        )
        found = self.pool.over(
            _advance,
            samples,
            (self.right if len(samples) == len(self.right) else self.right[samples]).T,
            *given,
            parts=parts,
        )
        ends, beyond, observed = zip(*found, strict=True)
        return [joined([own.pop(0) for own in ends]) for _ in self.stops], [*chain(*beyond)], joined(observed)

    def take_all(
        self, schedule: Schedule, watch: Watch, looks: tuple[int, ...], sizes: Array, allowed: float
    ) -> Passed:
        """Long steps that suit the columns may be unstable for a stiffer sample, whose last modes then grow.

        So the most unusual are taken again with halved steps, for as long as that changes them by more than `allowed`.
        """
        ends, beyond, observed = self.take(np.arange(len(self.right)), schedule, watch, looks)
        order, count = np.argsort(-novelty(ends[-1], sizes), kind="stable"), RETRIED
        while len(order) and max(schedule) > 1:
            some, order, shorter, moved = np.sort(order[:count]), order[count:], schedule, []
            while len(some) and max(shorter) > 1:
                new, _, observed[..., some] = self.take(some, shorter := halved(shorter))
                changed = ~(np.linalg.norm(new[-1] - ends[-1][:, some], axis=0) <= allowed)
                for end, own in zip(ends, new, strict=True):
                    end[:, some] = own
                some = some[changed]
                moved.append(len(some))
            if moved[0] <= count // 16:
                break
            count *= 2
        return Passed(ends, np.max([novelty(end, sizes) for end in ends], axis=0), watch, beyond, observed)


def novelty(z: Array, sizes: Array) -> Array:
    """The squared distance of each sample from the origin, in units of the modes' `sizes`."""
    squares = np.einsum("ij,ij,i->j", z, z.conj(), sizes.astype(float) ** -2.0).real
    return np.where(np.isfinite(squares), squares, np.inf)


def _advance(
    stepper: Stepper,
    samples: Index,
    right: Array,
    left: Array,
    sent: Any,
    schedule: Schedule,
    stops: list[int],
    watch: Watch | None,
    looks: tuple[int, ...],
    gauge: Array,
    marks: list[int],
) -> tuple[list[Array], list[Beyond], Array]:
    observed = np.full((len(marks), len(gauge), len(samples)), np.nan, np.result_type(gauge, left))
    places = dict(zip(marks, observed, strict=True)) if len(gauge) else {}
    rows: StepRows | SeatedRows = cloudpickle.loads(sent) if isinstance(sent, bytes) else sent
    ends, found = [np.empty((len(left), len(samples)), left.dtype) for _ in stops], list[Beyond]()
    for block in rows.blocks(len(samples)):
        increment = rows.increment(stepper, stepper.model.samples.batch(samples[block]))
        states = {}
        for done, z in along(increment, schedule, left @ right[:, block]):
            if done in stops or done in looks:
                states[done] = z
            if done in places:
                places[done][:, block] = gauge @ z
        for end, stop in zip(ends, stops, strict=True):
            end[:, block] = states[stop]
        found += watch.beyond([states[each] for each in looks], samples[block]) if watch else []
    return ends, found, observed
