"""How the solution of one point went. The result's variable `status` puts that into words."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray


class Verdict(enum.IntEnum):
    """From the best to the worst."""

    OK = enum.auto()
    PARTIAL = enum.auto()
    UNEVEN = enum.auto()
    ROUGH = enum.auto()
    BISTABLE = enum.auto()
    MIXED = enum.auto()
    AMBIGUOUS = enum.auto()
    INACCURATE = enum.auto()
    UNRESOLVED = enum.auto()
    UNDETERMINED = enum.auto()
    UNPHYSICAL = enum.auto()
    UNPHYSICAL_AND_UNRESOLVED = enum.auto()
    FAILED = enum.auto()

    @property
    def word(self) -> str:
        return self.name.lower().replace("_", " ")


@dataclass(frozen=True, eq=False)
class Status:
    """A verdict and its reason. Arrays of them are compared by `verdicts`."""

    verdict: Verdict
    reason: str = ""

    def __str__(self) -> str:
        return f"{self.verdict.word}: {self.reason}" if self.reason else self.verdict.word

    @classmethod
    def failure(cls, error: Exception | str) -> "Status":
        return cls(Verdict.FAILED, str(error))

    def repeated(self, count: int) -> "Statuses":
        return np.full(count, self, dtype=object)


Statuses = NDArray[np.object_]
OK = Status(Verdict.OK)


def _mapped(function: Callable[[Status], Any], statuses: Statuses, dtype: type) -> NDArray[Any]:
    """Once for each run of the same status, since a map has few runs and very many points."""
    is_first = np.ones(len(statuses), dtype=bool)
    is_first[1:] = statuses[1:] != statuses[:-1]
    return np.array(list(map(function, statuses[is_first])), dtype)[is_first.cumsum() - 1]


def verdicts(statuses: Statuses) -> NDArray[np.int64]:
    return _mapped(lambda status: status.verdict, statuses, np.int64)


def worst(statuses: Any) -> Status:
    """The first of those with the worst verdict."""
    return max(statuses, key=lambda status: status.verdict)


def in_words(statuses: Statuses) -> NDArray[np.object_]:
    return _mapped(str, statuses, object)


def verdicts_of(result: xr.Dataset) -> set[Verdict]:
    """Those that occur in a solver's result, which may have been read from a file."""
    texts = set(result["status"].values.ravel().tolist()) if "status" in result else ()
    words = {str(text).partition(": ")[0] for text in texts}
    return {verdict for verdict in Verdict if verdict.word in words}


def read_statuses(texts: list[str]) -> Statuses:
    """From the words in which a checkpoint has saved them."""
    known = {}
    for text in set(texts):
        word, _, reason = text.partition(": ")
        known[text] = Status(Verdict[word.upper().replace(" ", "_")], reason)
    return np.array([known[text] for text in texts], dtype=object)
