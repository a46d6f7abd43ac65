"""One real sample beside a recording, whose numbers decide the tests of an iteration.

The recording follows the example's path, so a loop that ends on a convergence test is written out for as many
iterations as the example takes. A loop that the example runs out of is recorded with all its ways out instead.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from tdbcur_adapters.graph.nodes import Array, Node
from tdbcur_adapters.graph.program import used_by
from tdbcur_adapters.graph.solves import Solutions, evaluate
from tdbcur_adapters.graph.template import as_node
from tdbcur_adapters.traced.capture import key_here
from tdbcur_adapters.traced.refusal import Place, here, users_frame
from tdbcur_adapters.traced.source import start_of_loop


class Test(NamedTuple):
    """A branch on the state or a parameter. `span` tells those on one line apart."""

    key: Any
    span: Any
    place: Place | None

    @property
    def loop(self) -> Hashable:
        """The same for all the tests of one loop, when the same lines have led to it."""
        return self.key[2:], self.place and start_of_loop(self.place.file, self.place.line)


@dataclass(eq=False)
class Example:
    """`state` is (n, 1), and `params` hold that sample.

    With `turned`, that visit to that test goes the other way. The tests in `forking` are left to each sample.
    """

    state: Array
    params: Mapping[str, Array]
    solutions: Solutions
    turned: tuple[Test, int] | None = None
    forking: frozenset[Test] = frozenset()
    visits: Counter[Test] = field(default_factory=Counter)
    solves: Counter[Hashable] = field(default_factory=Counter)
    on_state: set[Test] = field(default_factory=set)
    _numbers: dict[int, Any] = field(default_factory=dict)

    def begin(self, state: int, inputs: Mapping[str | None, int]) -> None:
        """Given the nodes of a call's state and parameters."""
        self.visits, self.solves = Counter(), Counter()
        self._numbers = {i: as_node(self.params[name]) for name, i in inputs.items() if name is not None}
        self._numbers[state] = self.state

    def value(self, nodes: list[Node], values: list[Any], node: int) -> Any:
        evaluate(nodes, values, used_by(nodes, [node]), self._numbers, self.solutions)
        return self._numbers[node]

    def decide(self, outcome: Callable[[], Any], on_state: bool) -> bool | None:
        """None if the test is to fork."""
        frame = users_frame()
        span = frame and next(itertools.islice(frame.f_code.co_positions(), frame.f_lasti // 2, None))
        test = Test(key_here(0), span, here())
        self.visits[test] += 1
        self.on_state.update([test] * on_state)
        return None if test in self.forking else bool(outcome()) != (self.turned == (test, self.visits[test]))
