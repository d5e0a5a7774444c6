"""What the table says of each pair of features: in which calls they meet, and what is refused."""

import itertools
from typing import NamedTuple

from fcblock.combinations import FEATURES, REFUSALS

PAIRS = list(itertools.combinations(FEATURES, 2))


def of_kind(kind, names=FEATURES):
    return [name for name in FEATURES if name in names and FEATURES[name].kind == kind]


class Call(NamedTuple):
    """A solver, with all the features of its arguments and its circuit."""

    solver: str
    features: frozenset

    def refusals(self):
        """The rows that apply, if the features meet at one contact."""
        return [
            row
            for row in REFUSALS
            if row.unless not in self.features
            and any(
                self.features.issuperset(names) and len(set(names)) == len(names)
                for names in itertools.product(*row.choices)
            )
        ]

    def adding(self, *names):
        """With more features, those that they imply, and those without which they are refused."""
        implied = {x for name in names for x in FEATURES[name].implies} - self.features
        call = self._replace(features=self.features.union(names))
        needed = implied or {row.unless for row in call.refusals() if row.unless}
        return call.adding(*needed) if needed else call

    def without(self, *names):
        return self._replace(features=self.features.difference(names))


def half_of_the_pairs(parity):
    """Those that can meet. Pairs with the same first feature stay together, as they share runs."""
    firsts = list(FEATURES)[parity::2]
    return [pair for pair in PAIRS if pair[0] in firsts and calls_with(*pair)]


def calls_with(*names):
    """One for each solver that takes these features. There is none if they cannot meet."""
    if len(of_kind("solver", names)) > 1 or len(of_kind("approach", names)) > 1:
        return []
    return [
        Call(solver, frozenset()).adding(solver, *names)
        for solver in of_kind("solver", names) or of_kind("solver")
        if all(solver in FEATURES[name].solvers for name in names if FEATURES[name].solvers)
    ]
