"""The rows of a function whose solves differ by sample."""

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tdbcur_adapters.errors import warn
from tdbcur_adapters.graph.folded import FittedRows, FoldedPlan, ProjectedSolve
from tdbcur_adapters.graph.nodes import Array, Index, Operation, Params
from tdbcur_adapters.graph.solves import Solutions, Solve, evaluate
from tdbcur_adapters.states import some_samples
from tdbcur_adapters.traced.example import Example, Test
from tdbcur_adapters.traced.paths import MOST_WAYS
from tdbcur_adapters.traced.recording import Trace
from tdbcur_adapters.traced.refusal import Branch, Raised, Refusal, located, refusal

# A test is one of convergence if the result stays within these shares of its change and its size when the test goes
# the other way.
OF_CHANGE, OF_SIZE = 1e-2, 1e-4
# The matrices that one call gives to the projection of one key, at most.
MATRICES_PER_CALL = 3
# The snapshots that a global operation is fitted to, for each column.
SNAPSHOTS_PER_COLUMN = 3
ONLY_CONVERGENCE = (
    "A test that ends a loop of solves must be one of convergence, which leaves the result nearly the same. Give the "
    "loop a fixed number of iterations, and choose with np.where."
)
RAN_OUT = "This loop reached its limit of iterations in some sample, so it may not have converged."
ALL_GO_ON = "Every sample takes that many, which is wrong for any that should leave sooner with another result."
MORE_ITERATIONS = f"Let it converge, by a looser test or a shorter step, or limit it to {MOST_WAYS - 1} iterations."


def values_of(trace: Trace, t: float, example: Example) -> dict[int, Any]:
    """Every node, for one sample."""
    program, given = trace.result.bound(t, example.params)
    values = {0: example.state}
    evaluate(program.graph, given, program.used, values, example.solutions)
    return values


def result_of(trace: Trace, t: float, example: Example) -> Array:
    return values_of(trace, t, example)[len(trace.result.program.graph) - 1]


def solves_of(trace: Trace) -> dict[int, Solve]:
    graph = trace.result.program.graph
    return {i: node.operation for i, node in enumerate(graph) if isinstance(node.operation, Solve)}


def require_seen(trace: Trace, example: Example) -> None:
    """A solve has a basis only if the columns' solutions are captured."""
    for solve in solves_of(trace).values():
        if trace.forks and _basis_key(solve.key, dict(example.solutions)) is None:
            remedy = "Let the branch choose only the matrix and the right-hand side, and solve after it."
            raise refusal(None, f"{solve.name}, which only some samples reach", remedy)
        if not trace.forks and solve.key not in dict(example.solutions):
            raise refusal(None, f"{solve.name}, whose solutions cannot be seen", "Call it by its own name.")


def _basis_key(key: Any, seen: Collection[Any]) -> Hashable:
    """A solve in a branch that no column takes borrows the basis of another of its size."""
    return key if key in seen else next((each for each in seen if each[0] == key[0]), None)


class Turn(NamedTuple):
    """What came of turning a test's last visit the other way."""

    visits: Counter[Test]
    harmless: bool


def with_loops_settled(
    record: Callable[[Example], Trace], t: float, example: Example, approved: dict[Test, float]
) -> Trace:
    """A recording that serves every sample. `approved` has the tests of convergence, with the visits they may have.

    Every sample can take the example's path only through tests that do not decide the result. To tell, the function is
    recorded again, with each test's last visit turned the other way. If no such turn makes a loop go on, the example
    ran out of iterations or had none to spare. It then shows nothing about the tests, and other samples may leave the
    loop sooner, or skip what follows a failure. So those tests fork, and each sample takes its own way out.
    """
    trace, visits, loops = record(example), example.visits, {}  # type: Trace, Counter[Test], dict[Hashable, list[Test]]
    if all(count <= approved.get(test, 0) for test, count in visits.items()):
        return trace
    for test in visits:
        loops.setdefault(test.loop, []).append(test)
    spent: dict[Test, Turn] = {}
    for tests in loops.values():
        if any(visits[test] > approved.get(test, 0) for test in tests):
            turns = {test: _turn(test, trace, t, example, record) for test in tests}
            if any(turn.visits[test] > visits[test] for turn in turns.values() for test in tests):
                _approve(turns, example, approved)
            else:
                spent |= turns
    if not spent:
        return trace
    longest = max(spent, key=visits.__getitem__)
    if visits[longest] < MOST_WAYS:
        with suppress(Refusal):
            forked = record(replace(example, forking=frozenset(spent), on_state=set()))
            require_seen(forked, example)
            return forked
    _approve(spent, example, approved, f"{RAN_OUT} {MORE_ITERATIONS} " * (visits[longest] > 1))
    approved.update(dict.fromkeys(spent, np.inf))
    if visits[longest] > 1:
        warn(located(longest.place, f"{RAN_OUT} {ALL_GO_ON} {MORE_ITERATIONS}"))
    return trace


def _turn(test: Test, trace: Trace, t: float, example: Example, record: Callable[[Example], Trace]) -> Turn:
    """It is harmless to raise an error, to take a loop another number of times to the same result, or to do nothing."""
    other = replace(example, turned=(test, example.visits[test]), on_state=set())
    try:
        turned = record(other)
    except Refusal as error:
        return Turn(other.visits, isinstance(error, Raised) and test in example.on_state)
    ours, theirs = result_of(trace, t, example), result_of(turned, t, other)
    allowed = OF_CHANGE * np.linalg.norm(ours - example.state) + OF_SIZE * np.linalg.norm(ours)
    differs = example.visits != other.visits or example.solves != other.solves
    loops = differs and max(example.visits[test], other.visits[test]) > 1
    same = len(turned.result.program.graph) == len(trace.result.program.graph) and np.array_equal(ours, theirs)
    return Turn(other.visits, bool(same or (loops and np.linalg.norm(ours - theirs) <= allowed)))


def _approve(turns: dict[Test, Turn], example: Example, approved: dict[Test, float], cause: str = "") -> None:
    for test, turn in turns.items():
        if not turn.harmless and test not in approved:
            on = "the state" if test in example.on_state else "a parameter"
            raise refusal(test.place, f"a Python branch on {on}", cause + ONLY_CONVERGENCE, Branch)
        approved[test] = max(approved.get(test, 0), example.visits[test])


@dataclass(frozen=True, eq=False)
class SampledColumns:
    """The arguments of `reduce_solves` that describe the sampled columns."""

    calls: list[tuple[float, float]]
    states: list[Array]
    solutions: list[list[Solutions]]
    params: Params

    def example(self, call: int, column: int) -> Example:
        params = some_samples(self.params, slice(column, column + 1))
        return Example(self.states[column][call][:, None], params, self.solutions[column][call])

    def slowest(self, call: int) -> Example:
        """The column that took the most solves. Any sample that converges as soon loses nothing by going on."""
        return self.example(call, int(np.argmax([len(each[call]) for each in self.solutions])))


def reduce(
    columns: SampledColumns,
    traces: list[Trace],
    examples: list[tuple[int, int]],
    basis: Array,
    rows: Index,
    project: Any,
) -> Callable[..., Any]:
    """The result of the hook `reduce_solves`, given a recording of each call."""
    matrices: dict[Hashable, list[Any]] = {}
    replaced: dict[Trace, dict[int, Operation]] = {}
    for trace in dict.fromkeys(traces):
        own = [call for call, each in enumerate(traces) if each is trace]
        replaced[trace] = _survey(columns, trace, own, [pair for pair in examples if pair[0] in own], matrices)
    seen = dict.fromkeys(key for column in columns.solutions for call in column for key, _ in call)
    projections = {key: project(_basis_key(key, seen), each) for key, each in matrices.items()}
    plans = {}
    for trace, operations in replaced.items():
        solves = solves_of(trace)
        counts = Counter(solve.key for solve in solves.values())
        for position, solve in solves.items():
            operations[position] = ProjectedSolve(
                solve, projections[solve.key], trace.iterates and counts[solve.key] > 1
            )
        plans[trace] = FoldedPlan(trace.result, operations, basis, rows)
    return partial(_start, [(t, plans[trace]) for (t, _), trace in zip(columns.calls, traces, strict=True)])


def _survey(
    columns: SampledColumns,
    trace: Trace,
    calls: list[int],
    pairs: list[tuple[int, int]],
    matrices: dict[Hashable, list[Any]],
) -> dict[int, Operation]:
    """Evaluate a recording on some whole columns. Add to `matrices`, and return the fits of its global operations."""
    program, count, by_key = trace.result.program, len(columns.states), {}  # type: Any, int, dict[Hashable, list[int]]
    for position, solve in solves_of(trace).items():
        by_key.setdefault(solve.key, []).append(position)
    pairs, rng = pairs or [(calls[0], 0)], np.random.default_rng(0)
    fitted = []
    if program.dense:
        chosen = np.unique(np.linspace(calls[0], calls[-1], SNAPSHOTS_PER_COLUMN).round())
        fitted = [(min(calls, key=lambda own: abs(own - call)), column) for call in chosen for column in range(count)]
    seen: dict[int, list[tuple[Array, Array]]] = {position: [] for position in program.dense}
    for pair in dict.fromkeys(pairs + fitted):
        values = values_of(trace, columns.calls[pair[0]][0], columns.example(*pair))
        for key, positions in by_key.items() if pair in pairs else ():
            for position in rng.permutation(positions)[:MATRICES_PER_CALL]:
                solve, (entries, _), _ = program.graph[position]
                matrices.setdefault(key, []).append(solve.matrix(values[entries]))
        for position, found in seen.items():
            found.append((values[program.graph[position].arguments[0]], values[position]))
    fits: dict[int, Operation] = {}
    for position, dense in program.dense.items():
        G, AG = (np.hstack(part) for part in zip(*seen[position], strict=True))
        picks = dense.picks(G, G[:, :0])
        fits[position] = FittedRows(picks, partial(dense.fit, G, AG, picks))
    return fits


def _start(
    calls: list[tuple[float, FoldedPlan]], params: Mapping[str, Array], solve: Any
) -> Callable[[int, Array], Array]:
    prepared: dict[FoldedPlan, Callable[[float, Array], Array]] = {}

    def compute(call: int, coefficients: Array) -> Array:
        t, plan = calls[call]
        if plan not in prepared:
            prepared[plan] = plan.for_samples(params, solve)
        return prepared[plan](t, coefficients)

    return compute
