"""Writing a scenario as clean CSV files, which read back exactly."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdma_stream.events import Table
from pdma_stream.notation import as_cell
from pdma_stream.traces.scenario import Scenario
from pdma_stream.traces.text.files import reporting_os_errors

_ROWS_AT_ONCE = 50_000


def write_scenario(scenario: Scenario, folder: Path) -> None:
    """An empty table gets no file, and takes away one left there, which would be read back as its own."""
    with reporting_os_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
    for table in vars(scenario).values():
        path = folder / f"{table.name}.csv"
        if len(table):
            write_table(table, path)
        else:
            with reporting_os_errors(path):
                path.unlink(missing_ok=True)


def write_table(table: Table, path: Path) -> None:
    columns = {
        name: values
        for name, values in table.columns().items()
        if name not in table.optional or _used(values)
    }
    with reporting_os_errors(path), path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        for start in range(0, len(table), _ROWS_AT_ONCE):
            cells = (_cells(values[start : start + _ROWS_AT_ONCE]) for values in columns.values())
            writer.writerows(zip(*cells, strict=True))


def _used(values: NDArray[Any]) -> bool:
    return bool((values != "" if values.dtype == object else ~np.isnan(values)).any())


def _cells(values: NDArray[Any]) -> list[str]:
    if values.dtype == object:
        safe = {text: as_cell(text) for text in set(values)}
        return [safe[text] for text in values]
    return ["" if value != value else repr(value).removesuffix(".0") for value in values.tolist()]
