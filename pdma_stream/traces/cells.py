"""From the text of a column's cells to its ids and numbers."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import TypeAlias

import numpy as np

from pdma_stream.arrays import Floats, Texts
from pdma_stream.errors import InputError, quoted
from pdma_stream.notation import parse_number
from pdma_stream.settings.service import Files
from pdma_stream.traces.text import as_windows_1252

Locator: TypeAlias = Callable[[int], str]
Faults: TypeAlias = dict[int, str]
"""Why each of some rows cannot be read."""

_MAY_REACH_THOUSANDS = ("mips", "memory_gb", "ms", "other_mips", "other_gb", "max_delay_ms", "priority")
_THREE_DECIMALS = re.compile(r"\.\d{3}")
_THOUSANDS = {mark: re.compile(rf"[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


class TextPool(dict[str, str]):
    """Trims cells, and keeps one copy of each: a million fixes of one taxi share one string."""

    guessed = ""
    """The first text that was not UTF-8."""

    def __missing__(self, cell: str) -> str:
        decoded = as_windows_1252(cell)
        self[cell] = text = decoded.strip()
        if decoded != cell:
            self.guessed = self.guessed or text
        return text

    def texts(self, cells: Sequence[str]) -> Texts:
        return np.fromiter(map(self.__getitem__, cells), object, len(cells))


def plain_numbers(cells: Sequence[str]) -> Floats | None:
    """The usual case, which needs no Python loop."""
    with suppress(ValueError):
        values = np.fromiter(map(float, cells), float, len(cells))
        if np.isfinite(values).all() and "_" not in "".join(cells):
            return values
    return None


def parse_column(cells: Sequence[str], parse: Callable[[str], float], expected: str) -> tuple[Floats, Faults]:
    """An empty cell is NaN, and so is one at fault."""
    parsed = dict.fromkeys(cells, math.nan)
    bad: set[str] = set()
    for cell in parsed:
        try:
            if text := cell.strip():
                parsed[cell] = parse(text)
        except (ValueError, ArithmeticError):
            bad.add(cell)
    faults = {row: f"must be {expected}, not {quoted(cell)}" for row, cell in enumerate(cells) if cell in bad}
    return np.fromiter(map(parsed.__getitem__, cells), float, len(cells)), faults


class Numbers:
    """Reads the numbers of one table, whose other cells may have to tell whether 1,500 is 1500 or 1.5."""

    def __init__(self, reading: Files) -> None:
        self._reading = reading
        self._grouping = {"point": ",", "comma": "."}.get(reading.decimal)
        self._has_decimal_commas = False
        self._doubts: dict[str, str] = {}

    def read(self, name: str, cells: Sequence[str], locate: Locator, percent: bool) -> tuple[Floats, Faults]:
        is_cpu, is_large = name == "cpu", name in _MAY_REACH_THOUSANDS
        unit = self._reading.cpu_unit
        percent = is_cpu and (percent if unit == "auto" else unit == "percent")
        may_be_grouped = is_large and _THREE_DECIMALS.search(" ".join(cells))
        if not (percent or may_be_grouped) and (values := plain_numbers(cells)) is not None:
            return values, {}

        def parse(text: str) -> float:
            signed = is_cpu and text.endswith("%")
            plain = (text[:-1].rstrip() if signed else text).replace("−", "-")
            if is_large:
                plain = self._ungrouped(plain, lambda: locate([cell.strip() for cell in cells].index(text)))
            elif "," in plain:
                self._has_decimal_commas = True
            value = parse_number(plain := plain if self._grouping == "," else plain.replace(",", "."))
            return float(Decimal(plain).scaleb(-2)) if signed or percent else value  # 45.3% is just 0.453.

        return parse_column(cells, parse, "a number")

    def _ungrouped(self, text: str, place: Callable[[], str]) -> str:
        if self._grouping:
            whole, mark, fraction = text.partition("." if self._grouping == "," else ",")
            grouped = _THOUSANDS[self._grouping].fullmatch(whole)
            return whole.replace(self._grouping, "") + mark + fraction if grouped else text
        for mark, pattern in _THOUSANDS.items():
            if pattern.fullmatch(text):
                if mark not in self._doubts:
                    self._doubts[mark] = f"{place()}: {quoted(text)}"
                return text
        self._has_decimal_commas |= "," in text
        return text

    def settle(self) -> None:
        if doubt := self._doubts.get("." if self._has_decimal_commas else ","):
            raise InputError(f"{doubt} could be thousands or a fraction; give --decimal point or comma")
