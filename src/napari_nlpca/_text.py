"""Text that people write: small files from any editor, and names that may be misspelt.

A validating library would add to this: it neither folds case nor suggests the nearest name.
"""

from __future__ import annotations

import codecs
import difflib
import json
import os
import re
import secrets
import stat
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

Stored = TypeVar("Stored")

MAX_BYTES = 512 * 2**20  # Room for the two maps of a 48-megapixel camera.
MAX_NESTING = 32
MAX_VALUES = 2_000_000

# UTF-32's little-endian mark starts with UTF-16's, so it has to come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> str:
    """Read a UTF-8, UTF-16 or UTF-32 file, with any line ending turned into a newline."""
    path = Path(path)
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise ValueError(f"{path} is a folder or a device; give the path of a text file.")
    if status.st_size > max_bytes:
        raise ValueError(
            f"{path} holds {status.st_size:,} bytes, over the limit of {max_bytes:,} for this "
            "kind of file. Check that it is the right file."
        )
    try:
        with path.open("rb") as file:
            encoding = _encoding(file.read(4))
        return path.read_text(encoding=encoding)
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{path} is not UTF-8 or UTF-16 text ({error.reason}). Check that it is the right "
            "file, or save it again as UTF-8."
        ) from None


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside an ASCII first character.
    if len(start) >= 2 and start[:2].count(0) == 1:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"


def read_json(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> Any:
    """Read a JSON file, refusing repeated keys, deep nesting and millions of values."""
    text = read_text(path, max_bytes=max_bytes)
    if sum(map(text.count, ",[{")) > MAX_VALUES:
        raise ValueError(
            f"{path} holds over {MAX_VALUES:,} values. Check that it is the right file."
        )
    too_deep = f"{path} is nested more than {MAX_NESTING} deep. Check that it is the right file."
    try:
        content = json.loads(text, object_pairs_hook=_without_repeats)
    except RecursionError:
        raise ValueError(too_deep) from None
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON: {error}.") from None
    level = [content]
    for _ in range(MAX_NESTING + 1):
        nested = [item for item in level if isinstance(item, dict | list)]
        if not nested:
            return content
        level = [
            child
            for item in nested
            for child in (item.values() if isinstance(item, dict) else item)
        ]
    raise ValueError(too_deep)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content:
            raise ValueError(f"the key {shown(key)} appears twice")
        content[key] = value
    return content


def check_header(content: object, name: str, newest: int) -> dict[str, Any]:
    """The rest of `content`, once its format is seen to be `name` and its version readable."""
    if not isinstance(content, Mapping):
        raise ValueError(f"It must be a JSON object; got {shown(content)}.")
    header = {str(key).casefold(): value for key, value in content.items()}
    if header.get("format") != name:
        raise ValueError(f"Its 'format' must be {name!r}; got {shown(header.get('format'))}.")
    if type(version := header.get("version")) is not int or version < 1:
        raise ValueError(f"Its 'version' must be a whole number from 1; got {shown(version)}.")
    if version > newest:
        raise ValueError(
            f"It has version {shown(version)}, from a newer napari-nlpca; this one reads up to "
            f"version {newest}. Upgrade napari-nlpca."
        )
    return {k: v for k, v in content.items() if str(k).casefold() not in ("format", "version")}


def spelt(content: Mapping[str, Any], keys: Iterable[str], what: str) -> dict[str, Any]:
    """`content` with each key spelt as in `keys`."""
    values: dict[str, Any] = {}
    for given, value in content.items():
        key = choose(given, keys, what)
        if key in values:
            raise ValueError(f"{key!r} appears twice, in different spellings; keep one.")
        values[key] = value
    return values


def load_json(path: str | os.PathLike[str], build: Callable[[Any], Stored], what: str) -> Stored:
    """Build an object from a JSON file, naming the file in any refusal."""
    content = read_json(path)
    try:
        return build(content)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Cannot use {os.fspath(path)} as {what}. {error}") from None


def save_json(path: str | os.PathLike[str], content: Mapping[str, Any]) -> None:
    """Write one key a line, which is easier to read and edit than one number a line."""
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write `content` (text as UTF-8) so that `path` holds all of it, or what it held before."""
    target = Path(os.path.realpath(path))  # A link stays a link.
    partial = target.parent / f".{secrets.token_hex(8)}.partial"
    try:
        with partial.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if partial.exists():
            partial.unlink()


def choose(value: object, options: Iterable[str], what: str) -> str:
    """The option that `value` names, whatever its case and its hyphens or underscores.

    Anything else is refused with the nearest option suggested. `what` is a noun for the message,
    such as ``"method"``.
    """
    by_key = {_key(option): option for option in options}
    listed = ", ".join(map(repr, by_key.values()))
    if not isinstance(value, str):
        raise TypeError(f"The {what} must be one of {listed}; got {shown(value)}.")
    if _key(value) in by_key:
        return by_key[_key(value)]
    nearest = difflib.get_close_matches(_key(value)[:100], by_key, n=1, cutoff=0.5)
    hint = f" Did you mean {by_key[nearest[0]]!r}?" if nearest else ""
    raise ValueError(f"Unknown {what} {shown(value)}.{hint} Choose from {listed}.")


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "-", name.strip().casefold())


def shown(value: object) -> str:
    """`value` as a message quotes it: its repr, cut short if it is long."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."
