"""Runs the command line's commands in this process, so that both give the same results."""

import contextlib
import json
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from . import _native
from ._errors import InputError, reword, warn

Json: TypeAlias = dict[str, Any]
StrPath: TypeAlias = str | os.PathLike[str]


def command(name: str, /, *arguments: object, **options: object) -> Json:
    """Runs a `veildraw` command, and gives what its `--json` would print.

    A keyword is an option: `True` is a flag, a list repeats it, and `None` leaves it out.
    For example, `command("query", "vault", "SELECT COUNT(*) FROM t", epsilon=0.1)`.
    """
    positional = ["--", *map(text, arguments)] if arguments else []
    return read_reply(_native.call([*name.split(), *flags(options), *positional]))


def flags(options: Mapping[str, object]) -> list[str]:
    words = []
    for name, given in options.items():
        flag = f"--{name.replace('_', '-')}"
        for value in given if isinstance(given, list | tuple) else [given]:
            if value is not None and value is not False:
                words.append(flag if value is True else f"{flag}={text(value)}")
    return words


def read_reply(reply: tuple[str, Sequence[str]]) -> Json:
    for warning in reply[1]:
        warn(reword(warning))
    result: Json = json.loads(reply[0])
    return result


def text(value: object) -> str:
    return os.fsdecode(value) if isinstance(value, os.PathLike) else str(value)


def to_json(value: object) -> str:
    """NumPy's numbers, dates and paths are written as the native module reads them."""

    def plain(other: Any) -> object:
        return other.tolist() if hasattr(other, "tolist") else text(other)

    try:
        return json.dumps(value, default=plain, allow_nan=False)
    except ValueError:
        raise InputError(f"{value!r:.200} holds a number that is not finite") from None


def key_path(key: StrPath | None) -> Path:
    """It is absolute, so that it still holds after a change of directory."""
    return Path(_native.default_key() if key is None else key).expanduser().absolute()


@contextlib.contextmanager
def public_file(name: str, content: str) -> Iterator[Path]:
    """A file for a schema, a recipe or queries. Records never go in one."""
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, name)
        path.write_text(content, encoding="utf-8")
        try:
            yield path
        except InputError as error:
            raise InputError(str(error).replace(f"{directory}/", "")) from None
