"""Tables of scenarios from files: bytes -> grid of cells -> header -> columns -> numbers."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pyomo_chance.files.tables import columns as roles
from pyomo_chance.files.tables.delimited import read_delimited
from pyomo_chance.files.tables.excel import is_workbook, read_workbook
from pyomo_chance.files.tables.header import split_header
from pyomo_chance.files.tables.request import Request
from pyomo_chance.files.tables.rows import check_gaps, check_totals, row_labels
from pyomo_chance.files.tables.values import read_values
from pyomo_chance.files.text import read_bytes


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    has_header: bool
    has_labels: bool
    probabilities: Any


def read_table(request: Request) -> Table:
    content = read_bytes(request.path)
    read = read_workbook if is_workbook(content) else read_delimited
    grid = split_header(read(content, request).trimmed(request.skip), request.header)
    weights = roles.find_probabilities(grid, request.probabilities)
    labels = roles.find_labels(grid, request, weights)
    data = roles.find_data(grid, request.columns, taken=(labels, weights))
    index = row_labels(grid, labels, is_confirmed=request.labels is not None)
    values = read_values(grid, data if weights is None else [*data, weights], request.decimal)
    probabilities = None if request.probabilities is False else request.probabilities
    if weights is not None:
        values, probabilities = values[:, :-1], values[:, -1]
        roles.check_probabilities(grid, weights, probabilities)
    if request.probabilities is None and request.columns is None:
        roles.refuse_unclaimed_probabilities(grid, data, values)
    check_totals(grid, values)
    check_gaps(grid, list(request.skip))
    names = [grid.names[column] for column in data] if grid.names else None
    frame = pd.DataFrame(values, index=index, columns=names, copy=False)
    return Table(frame, bool(grid.names), labels is not None, probabilities)
