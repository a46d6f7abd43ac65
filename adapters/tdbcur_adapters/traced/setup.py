"""The function `setup`, which makes what a sample needs only once.

A recording holds it and the step as one function, and the rows compute what depends on the parameters alone only once.
For a whole sample its result is kept while that sample runs.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any

from tdbcur_adapters.errors import warn
from tdbcur_adapters.graph.nodes import Array, Params
from tdbcur_adapters.states import some_samples, timed_once
from tdbcur_adapters.traced.capture import capturing
from tdbcur_adapters.traced.kept import Sample, weight
from tdbcur_adapters.traced.made import UnrecordedSetUp
from tdbcur_adapters.traced.paths import Rejected
from tdbcur_adapters.traced.recording import Trace
from tdbcur_adapters.traced.refusal import Branch, NeedsExample, Refusal, located, start_of
from tdbcur_wrap import InputError

MADE = "made"
CARRIED = (
    "a call changes what setup made, and a later call reads the change. Put what is carried from step to step in y0 as "
    "another field, or compute it from t."
)
UNREPEATABLE = (
    "setup gives another result each time that it is called for the same sample. If it draws random numbers, put a "
    "seed in the samples."
)
SHARED = (
    "setup overwrites what it made for the sample before, so it is called again whenever the samples take turns. To "
    "have it called once, return new arrays and objects, and set no global."
)


class SetUp:
    """It is `shared` if each call spoils the result of the one before, and that is None until it has been tested."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.shared = function, None  # type: Callable[..., Any], bool | None
        self._latest: Sample | None = None
        self._unrecorded: UnrecordedSetUp | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_latest": None, "_unrecorded": None}

    def reset(self) -> None:
        self.shared, self._latest, self._unrecorded = None, None, None

    def before(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, taking the parameters as its last argument."""

        def both(*arguments: Any) -> Any:
            make = self._unrecorded.stand_in if self._unrecorded else self.function
            return function(*arguments[:-1], make(arguments[-1]))

        return both

    def recorded(self, record: Callable[[], Trace], params: Params) -> Trace:
        """If the recording is refused, it is tried once more with only the result of setup in it."""
        try:
            return record()
        except (NeedsExample, Branch, Rejected):
            raise
        except Refusal as error:
            if self._unrecorded or self.shared or any(each.dtype.kind not in "biufc" for each in params.values()):
                raise
            refused = error
        with suppress(Refusal):
            self._unrecorded = UnrecordedSetUp(self.function, getattr(params, "ensemble", params))
        if not self._unrecorded:
            raise refused
        return record()

    def made(
        self, sample: Sample, params: Params, position: int, watched: Callable[[], AbstractContextManager[None]]
    ) -> tuple[Any, list[Any]]:
        """For the sample at `position` in the hook's `params`: the result, and what was solved for on the way.

        Factors that are made while the solvers are `watched` show their solutions at every later step.
        """
        if self.shared is not False and self._latest and self._latest is not sample:
            self._latest.values.pop(MADE, None)
        if MADE not in sample.values:
            solutions: list[Any] = []
            with watched(), capturing(solutions):
                made = timed_once(params, self.function, some_samples(params, position))
            sample.values[MADE], self._latest = (made, solutions), sample
            sample.nbytes += weight(made)
        return sample.values[MADE]

    def test(
        self,
        make: Callable[[int], Any],
        call: Callable[[int, Any], Array],
        alike: Callable[[Array, Array], bool],
        step: Any,
    ) -> None:
        """`make(j)` is for sample j of two. `call(j, made)` gives the `step`'s result from that sample's state."""
        first = call(0, made := make(0))
        call(1, made)
        if not alike(first, again := call(0, made)) and alike(first, call(0, make(0))):
            raise carried(step)
        if alike(first, again) and not alike(first, call(0, make(0))):
            raise InputError(located(start_of(self.function), UNREPEATABLE))
        make(1)
        self.shared = alike(first, again) and not alike(first, call(0, made))
        if self.shared:
            warn(located(start_of(self.function), SHARED))


def carried(step: Any) -> InputError:
    return InputError(located(start_of(step), CARRIED))
