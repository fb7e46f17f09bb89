"""The arguments of Scenarios.read, checked before the file is opened."""

from collections.abc import Collection
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from pyomo_chance.errors import ChanceError
from pyomo_chance.files.text import FilePath


@dataclass(frozen=True)
class Request:
    path: FilePath
    separator: str | None
    decimal: str | None
    encoding: str | None
    header: Any
    labels: Any
    columns: Any
    probabilities: Any
    sheet: Any
    skip: Any

    def __post_init__(self) -> None:
        mark = self.separator
        if mark is not None and not (isinstance(mark, str) and _can_separate(mark)):
            self._refuse("separator", "one character, such as ',', ';', '\\t' or ' '")
        if self.decimal not in (None, ".", ","):
            self._refuse("decimal", "'.' or ','")
        if self.header not in ("auto", None) and not (
            isinstance(self.header, bool) or _is_line(self.header)
        ):
            self._refuse("header", "a line number, counted from 1, or True or False")
        if not isinstance(self.labels, str | Integral | None):
            self._refuse("labels", "a column's name or number, or True or False")
        if self.columns is not None and not (_is_list(self.columns) and len(self.columns)):
            self._refuse("columns", "a list of columns' names or numbers")
        if self.probabilities is True:
            self._refuse("probabilities", "a column's name or number, a list of numbers, or False")
        if not (_is_list(self.skip) and all(map(_is_line, self.skip))):
            self._refuse("skip", "a list of line numbers, counted from 1")

    def _refuse(self, argument: str, expected: str) -> None:
        raise ChanceError(
            f"Scenarios.read: {argument}= takes {expected}, not {getattr(self, argument)!r}."
        )


def _can_separate(mark: str) -> bool:
    return len(mark) == 1 and not mark.isalnum() and mark not in '"\r\n.+-'


def _is_line(value: Any) -> bool:
    return isinstance(value, Integral) and int(value) >= 1


def _is_list(value: Any) -> bool:
    return isinstance(value, Collection) and not isinstance(value, str)
