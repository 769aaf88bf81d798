"""What the names of files say: the order of frames, their axes, and their wells and sites.

A name is words with a field after each: a number, or a well such as ``B02``. The word before a
number says what it counts.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from napari_nlpca._files.source import UNNAMED

_AXIS_OF_WORD = {
    **dict.fromkeys(("t", "tp", "time", "frame", "sk"), "T"),
    **dict.fromkeys(("z", "slice", "plane"), "Z"),
    **dict.fromkeys(("c", "ch", "channel", "w"), "C"),
}
_POSITIONS = {"well": "well", "site": "site", "tile": "tile", "fld": "field", "fov": "field"}
_POSITIONS |= dict.fromkeys(("position", "pos"), "position")
# These count positions only beside a time or a depth: think of flat_field_1 or time_series_1.
_POSITIONS_BESIDE_AXES = {"s": "site", "field": "field", "scene": "scene", "series": "series"}
_POSITIONS_BESIDE_AXES |= dict.fromkeys(("xy", "stage"), "position")
# These may as well be a frame or a plane, unless there is a well, or both a time and a depth.
_POSITIONS_IN_FULL_NAMES = {"f": "field", "p": "position", "m": "tile"}
_COLUMNS = 24  # of a plate with 384 wells, whose rows are A to P
_AFTER_WELLS = {"s", "f", "site", "field", "fld", "c", "ch", "channel", "w"}
_ROWS_OR_WORDS = "CFIKLMNP"  # C01 is a well, or a channel
_WELL = "\0"  # ends the word before a well, and is in no file's name
_FIELD = re.compile(
    r"""
    (?:(?<![A-Za-z0-9])|(?<=[Ww]ell))
    (?P<well>[A-P](?:\ -\ )?[0-9]+) (?=$|[^A-Za-z0-9]|f[0-9])
    | (?P<word>(?<![A-Za-z])(?i:z|t|time|depth)[_=\ ]?)
      (?P<measure>-?[0-9]+(?:\.[0-9]+(?![0-9]|\.[0-9]))?)
    | (?P<number>[0-9]+(?:\.[0-9]+(?=\ ?(?:[unµm]m|m?s)(?![A-Za-z])))?)
    """,
    re.VERBOSE,
)
_GUID = re.compile(r"[0-9A-F]{8}(-[0-9A-F]{4}){3}-[0-9A-F]{12}$", re.IGNORECASE)  # MetaXpress's
_OPERA = re.compile(r"^r([0-9]{2})c([0-9]{2})(f[0-9]+)p(?=[0-9])")


class Name(NamedTuple):
    """The text before each field and after the last, and the fields."""

    words: tuple[str, ...]
    fields: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Numbering:
    """Files in the order of their numbers, and the axes that those count."""

    paths: list[Path]
    letters: str
    sizes: list[int]
    is_complete: bool
    has_gaps: bool


def natural_key(path: Path) -> tuple[list[str | int], str]:
    """Sorts ``t2`` before ``t10``, whatever the case."""
    parts = re.split("([0-9]+)", path.name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], path.name


def pattern(path: Path) -> tuple[str, ...]:
    """What the names of one sequence or plate share: all but their fields, case and extension."""
    return _parse(path.name).words


def is_thumbnail(path: Path) -> bool:
    """Whether `path` is one of the previews that MetaXpress saves beside a plate's images."""
    words = pattern(path)
    return words[-1] == "_thumb" and any(word.endswith(_WELL) for word in words)


def by_position(paths: Sequence[Path]) -> list[tuple[str, list[Path]]]:
    """Sort files of one `pattern` by their well, site or stage position, and name each."""
    roles, columns = _roles(paths), _columns(paths)
    for n, column in enumerate(columns):
        letters = [field[0] if field[0].isalpha() else "" for field in column]
        if roles[n] != "well" and len(set(letters)) > 1:  # A001 and B001 begin two sequences
            parts = [
                [*itertools.compress(paths, map(a.__eq__, letters))] for a in sorted({*letters})
            ]
            return [found for part in parts for found in by_position(part)]
    places = [n for n, role in enumerate(roles) if role.islower()]
    if len(places) < 2 and all(len(set(columns[n])) == 1 for n in places):
        return [("", list(paths))]  # a lone E14 that never changes may be anything
    groups: dict[str, list[Path]] = defaultdict(list)
    for path in paths:
        fields = _parse(path.name).fields
        groups[" ".join(_label(roles[n], fields[n]) for n in places)].append(path)
    return [(label, part) for label, group in groups.items() for part in _by_action(group)]


def numbering(paths: Sequence[Path]) -> Numbering:
    """The axes of files of one `pattern` and position. Numbers that change together are one."""
    paths = sorted(paths, key=natural_key)
    roles = _roles(paths)
    columns = {n: _numbers(c) for n, c in enumerate(_columns(paths)) if len(set(c)) > 1}
    columns = {n: column for n, column in columns.items() if len(set(column)) > 1}
    named = [n for n in columns if roles[n] in tuple("TZC")]
    for n in sorted(columns, key=lambda n: (n in named, -n)):
        axes = [columns[other] for other in named if other != n and other in columns]
        twins = (other for m, other in columns.items() if m != n)
        if (n not in named and axes and _follows(columns[n], *axes)) or any(
            _follows(columns[n], twin) and _follows(twin, columns[n]) for twin in twins
        ):
            del columns[n]

    numbers = [tuple(column[row] for column in columns.values()) for row in range(len(paths))]
    values = [sorted(set(column)) for column in columns.values()]
    sizes = [len(seen) for seen in values]
    return Numbering(
        [paths[row] for row in sorted(range(len(paths)), key=numbers.__getitem__)],
        "".join(roles[n] if n in named else UNNAMED for n in columns),
        sizes,
        is_complete=math.prod(sizes) == len(paths) == len(set(numbers)),
        has_gaps=any(
            len({round(b - a, 6) for a, b in itertools.pairwise(seen)}) > 1 for seen in values
        ),
    )


@functools.lru_cache(maxsize=2**14)
def _parse(name: str) -> Name:
    stem = _GUID.sub("", Path(name.removesuffix(".gz")).stem)
    if (opera := _OPERA.match(stem)) and 1 <= int(opera[1]) <= 16:  # r02c03f01p04: B03, plane 4
        stem = f"{chr(ord('@') + int(opera[1]))}{opera[2]}_{opera[3]}z{stem[opera.end() :]}"
    words, fields, end = [], [], 0
    for found in _FIELD.finditer(stem):
        word = stem[end : found.start()] + (_WELL if found["well"] else found["word"] or "")
        words.append(word.casefold())
        fields.append((found["well"] or found["measure"] or found["number"]).replace(" - ", ""))
        end = found.end()
    return Name((*words, stem[end:].casefold()), tuple(fields))


def _columns(paths: Sequence[Path]) -> list[tuple[str, ...]]:
    return list(zip(*(_parse(path.name).fields for path in paths), strict=True))


def _words(paths: Sequence[Path]) -> list[str]:
    """The word that names each field. What looks like a well may be a letter and a number."""
    before, columns = pattern(paths[0])[:-1], _columns(paths)
    words = [(re.findall("[a-z]+", text) or [""])[-1] for text in before]
    for n, column in enumerate(columns):
        if before[n].endswith(_WELL):
            rows, numbers = {field[0] for field in column}, [field[1:] for field in column]
            fits = all(len(number) < 3 and 1 <= int(number) <= _COLUMNS for number in numbers)
            padded = min(map(len, numbers)) == 2
            unlike_a_word = len(rows) > 1 or min(rows) not in _ROWS_OR_WORDS
            is_well = fits and (
                words[n] == "well"
                or not _AFTER_WELLS.isdisjoint(words[n + 1 :])
                or (unlike_a_word and (padded or n + 1 < len(columns)))
            )
            words[n] = "well" if is_well else min(rows).lower()
    return words


def _roles(paths: Sequence[Path]) -> list[str]:
    """For each field an axis letter, a kind of position, or nothing."""
    words = _words(paths)
    axes = {_AXIS_OF_WORD.get(word) for word in words}
    full = "well" in words or {"T", "Z"} <= axes
    positions = _POSITIONS | (_POSITIONS_IN_FULL_NAMES if full else {})
    positions |= _POSITIONS_BESIDE_AXES if full or axes & {"T", "Z"} else {}
    return [_AXIS_OF_WORD.get(word) or positions.get(word, "") for word in words]


def _label(role: str, field: str) -> str:
    return field if role == "well" and field[0].isalpha() else f"{role} {_numbers([field])[0]}"


def _by_action(paths: list[Path]) -> list[list[Path]]:
    """Yokogawa numbers its actions, of which one may take a stack and the next a single plane."""
    words = _words(paths)
    if "a" not in words or numbering(paths).is_complete:
        return [paths]
    actions = defaultdict(list)
    for path in paths:
        actions[_parse(path.name).fields[words.index("a")]].append(path)
    parts = [numbering(part) for part in actions.values()]
    flat = all(part.is_complete for part in parts) and any("Z" not in p.letters for p in parts)
    return list(actions.values()) if flat else [paths]


def _numbers(column: Sequence[str]) -> list[float]:
    """A hyphen before every number is only a hyphen. A well's row counts for nothing here."""
    signed = not all(field.startswith("-") for field in column)
    texts = [field.lstrip("ABCDEFGHIJKLMNOP" if signed else "-") for field in column]
    return [float(text) if "." in text else int(text) for text in texts]


def _follows(column: Sequence[float], *others: Sequence[float]) -> bool:
    """Whether the `others` settle `column`."""
    return len(set(zip(column, *others, strict=True))) == len(set(zip(*others, strict=True)))
