"""Counts in a JSON file, as this package writes them and as people bring them."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..._errors import InputError
from ..request import Histogram

_HEXADECIMAL, _BINARY = re.compile(r"0x([0-9a-f]+)"), re.compile(r"(?:0b)?([01]+)")
_EXAMPLE = '[{"0": 480, "1": 520}, ...]'


class _Pairs(list[tuple[str, Any]]):
    """A JSON object that keeps its repeated keys."""


def as_table(histogram: Histogram, bits: int) -> dict[str, int]:
    """Return counts by bit string, with classical bit 0 on the right."""
    pairs = zip(histogram.outcomes.tolist(), histogram.counts.tolist(), strict=True)
    return {f"{outcome:0{bits}b}": count for outcome, count in pairs}


def read_json(path: Path, **options: Any) -> Any:
    """Return a file's JSON data, in whichever Unicode encoding it was saved."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the file.") from None
    try:
        return json.loads(content, **options)
    except (ValueError, RecursionError) as error:
        cause = str(error) if content.strip() else "it is empty"
        if isinstance(error, json.JSONDecodeError) and content.strip():
            near = error.doc[max(error.pos - 12, 0) : error.pos + 12]
            cause = (
                f"line {error.lineno} breaks off at {near!r}; JSON has double quotes, and no "
                "comments, trailing commas or text around it"
            )
        raise InputError(
            f"{path} is not valid JSON ({cause}). It is untouched: write it with json.dump, or "
            "restore it from a copy."
        ) from None


def read_counts(path: Path, bits: Sequence[int], shots: Sequence[int]) -> list[Histogram]:
    """Read the counts of a batch whose circuits measure `bits` and were to take `shots`.

    Raises:
        InputError: If the file cannot hold those circuits' counts.
    """
    tables = read_json(path, object_pairs_hook=_Pairs)
    if isinstance(tables, _Pairs) and not any(isinstance(value, list) for _, value in tables):
        # Qiskit's get_counts returns no list for a single circuit.
        tables = [tables]
    if type(tables) is not list:
        raise InputError(
            f"{path} must hold a list with one dict of counts for each circuit, such as "
            f"{_EXAMPLE}; it holds something else. Save that list alone."
        )
    if len(tables) != len(bits):
        raise InputError(
            f"{path} holds the counts of {len(tables)} circuit{'s' * (len(tables) != 1)}, but this "
            f"batch has {len(bits)}. Save one dict for each of its circuits, in their order."
        )
    histograms = []
    for index, row in enumerate(zip(tables, bits, shots, strict=True)):
        try:
            histograms.append(_histogram(*row))
        except ValueError as error:
            raise InputError(f"In {path}, circuit {index} {error}") from None
    return histograms


def _histogram(table: object, bits: int, shots: int) -> Histogram:
    if not isinstance(table, _Pairs):
        raise ValueError(f"needs a dict of counts, as in {_EXAMPLE}; got {table!r:.40}.")
    keys, values = [key for key, _ in table], [_number(*pair) for pair in table]
    if len(set(keys)) < len(keys):
        twice = next(key for key in keys if keys.count(key) > 1)
        raise ValueError(f"has the outcome {twice!r:.80} twice. Give it once, with its total.")
    total = math.fsum(values)
    is_certain = total == 1 < shots and any(isinstance(value, float) for value in values)
    if is_certain or any(value % 1 for value in values):
        raise ValueError(
            f"has probabilities or other fractions, which add up to {total:g}, in place of counts. "
            "The error bars need whole numbers: multiply each probability by the shots that were "
            "taken, and round."
        )
    if not 0 < total < 2**63:
        raise ValueError(
            f"has {total or 'no'} shots. Run it, and save how often each outcome came."
        )
    return Histogram.of([_outcome(key, bits) for key in keys], [int(value) for value in values])


def _number(key: str, value: object) -> int | float:
    if isinstance(value, str) and re.fullmatch(r"\s*[0-9]{1,19}\s*", value):
        return int(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 2**63:
        raise ValueError(
            f"has {value!r:.40} for the outcome {key!r:.80}. Counts are whole numbers of shots, "
            "from 0 up: save them as they were read, with no mitigation."
        )
    return value


def _outcome(key: str, bits: int) -> int:
    text = re.sub(r"[\s_]", "", key).lower()
    if match := _HEXADECIMAL.fullmatch(text):
        width = max((outcome := int(match[1], 16)).bit_length(), bits)
    elif match := _BINARY.fullmatch(text):
        # After 0b, as after 0x, the leading zeros may be left out.
        outcome, width = int(match[1], 2), max(len(match[1]), bits * text.startswith("0b"))
    else:
        raise ValueError(
            f"has the outcome {key!r:.80}, which is neither a bit string nor hexadecimal with 0x. "
            "Write a decimal outcome k as hex(k)."
        )
    if width != bits:
        remedy = (
            "Run the circuits with their own measurements and no others"
            if width > bits
            else "Keep the leading zeros, and write a decimal outcome k as hex(k)"
        )
        raise ValueError(
            f"measures {bits} bit{'s' * (bits != 1)}, but its outcome {key!r:.80} has a width of "
            f"{width}. {remedy}; or else these are the counts of other circuits."
        )
    return outcome
