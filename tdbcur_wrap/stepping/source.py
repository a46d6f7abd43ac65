"""What the pipeline asks of a problem that is ready to run, whether its solver takes steps or is sealed."""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, Self

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import HookError, MissingNameError, WorkerError
from tdbcur_wrap.models.kinds.sealed import WholeRun
from tdbcur_wrap.models.solver import Solver
from tdbcur_wrap.parallel.pool import InProcess

# Faults of the set-up, which no sample is skipped for.
NEVER_SKIPPED = HookError, MissingNameError, WorkerError, MemoryError


class Work(NamedTuple):
    """Of running every sample."""

    steps: int
    entries: int
    plain_run: float  # the seconds of one sample from start to end, as far as the solver's calls have shown


class Source(Protocol):
    """A source of whole runs."""

    @property
    def model(self) -> Solver: ...

    @property
    def pool(self) -> InProcess: ...

    @property
    def times(self) -> Array:
        """Those that are kept."""

    @property
    def step_errors(self) -> Array:
        """Of the time stepping at each kept time, where that is estimated, and otherwise zero."""

    @property
    def pilot_samples(self) -> Index:
        """Those that chose the steps."""

    def with_workers(self, solver: Any, workers: Any, executor: Any) -> AbstractContextManager[None]:
        """`solver` is as the user gave it: a `Factory` is built on each worker."""

    def checked(self, *, thorough: bool, rows: bool) -> Self:
        """Test the solver. The result takes this one's place, as a test may show what kind of solver it is."""

    def summary(self) -> str:
        """For `describe`."""

    def many(self, hook: str, samples: Index, skipping: bool) -> list[WholeRun | Exception]:
        """`hook` is FINE or COARSE. With `skipping`, a run that fails gives its error. Otherwise that is raised."""

    def identity(self, settings: dict[str, Any]) -> dict[str, Any]:
        """What a checkpoint of a run with these `settings` must match."""

    def describe(self) -> dict[str, Any]:
        """The time stepping, as it is stored with a result."""

    def layout_at(self, t: float, layout: Layout) -> Layout:
        """That of the result, given that of the runs."""

    def work(self, t: float, size: int) -> Work:
        """Up to the time t, for a result of `size` unknowns."""
