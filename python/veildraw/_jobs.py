"""The jobs that run alike on a vault of one's own and at a gate."""

import contextlib
import csv
import io
import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from ._command import Json, StrPath, public_file, to_json
from ._errors import InputError
from ._model import Model
from ._seal import as_files, paths_of
from ._sources import Source

if TYPE_CHECKING:
    from pandas import DataFrame

Bounds: TypeAlias = Mapping[str, tuple[float, float]]
Groups: TypeAlias = Mapping[str, Iterable[object]]


class Jobs(ABC):
    """Each job is charged before it reads a record. `options` are those of its command."""

    _key: Path

    @property
    @abstractmethod
    def columns(self) -> list[Json]:
        """The public schema: each column's `name`, `type`, and `bounds` or the like."""

    def query(
        self,
        sql: str,
        *,
        epsilon: float,
        delta: float = 1e-9,
        bounds: Bounds | None = None,
        groups: Groups | None = None,
        **options: object,
    ) -> "DataFrame":
        """Answers SQL. Each result has the ends of its 95% interval in `_low` and `_high` columns.

        A key in `groups` is a value, `None` for missing values, or `(low, high)` for a bin.
        Take neither keys nor `bounds` from the data. The frame's `attrs` has what it cost.
        """
        options |= {"bounds": _ranges(bounds), "groups": _keys(groups)}
        return self._frame("query", sql, epsilon=epsilon, delta=delta, **options)

    def explain(
        self,
        sql: str,
        *,
        epsilon: float,
        delta: float = 1e-9,
        bounds: Bounds | None = None,
        groups: Groups | None = None,
        **options: object,
    ) -> Json:
        """What `query` would cost, and how far off it would be. It spends nothing."""
        options |= {"bounds": _ranges(bounds), "groups": _keys(groups)}
        return self._run("query", sql, epsilon=epsilon, delta=delta, explain=True, **options)

    def regress(
        self,
        target: str,
        on: str | Sequence[str],
        *,
        epsilon: float,
        delta: float = 1e-9,
        where: str | None = None,
        bounds: Bounds | None = None,
        **options: object,
    ) -> "DataFrame":
        """Fits a linear regression of one column or SQL expression on others."""
        options |= {"on": _listed(on), "where": where, "bounds": _ranges(bounds)}
        return self._frame("regress", target=target, epsilon=epsilon, delta=delta, **options)

    def itemsets(
        self,
        *,
        epsilon: float,
        delta: float = 1e-9,
        top: int = 10,
        length: int = 2,
        **options: object,
    ) -> "DataFrame":
        """Finds the most frequent sets of `length` categories and true booleans."""
        options |= {"top": top, "length": length}
        return self._frame("itemsets", epsilon=epsilon, delta=delta, **options)

    def train(
        self,
        recipe: StrPath | Mapping[str, Any],
        out: StrPath,
        *,
        test: Any = None,
        **options: object,
    ) -> Model:
        """Trains with DP-SGD from a recipe's file, or its keys as a dict, into the directory `out`.

        `test` is whatever `seal` takes, or a vault, and gets no privacy. If the call is
        interrupted, the same call takes the run up again without a second charge.
        """
        with contextlib.ExitStack() as stack:
            if isinstance(recipe, Mapping):
                text = "\n".join(_assignments(json.loads(to_json(dict(recipe)))))
                recipe = stack.enter_context(public_file("recipe", text))
            if test is not None:
                columns = self.columns
                if not paths_of(test):
                    test = Source(test, [column["name"] for column in columns])
                    columns = [column for column in columns if column["name"] in test.names()]
                options["test"] = stack.enter_context(as_files(test, columns, self._key))
            self._run("train", recipe=recipe, out=out, **options)
        return Model(out, key=self._key)

    @abstractmethod
    def _run(self, kind: str, *arguments: object, **options: object) -> Json: ...

    def _frame(self, kind: str, *arguments: object, **options: object) -> "DataFrame":
        # An answer that has been paid for must not be lost for want of pandas.
        try:
            import pandas
        except ImportError as error:
            mend = "install veildraw[pandas], or get a dict from veildraw.command"
            raise ImportError(f"data frames need pandas; {mend}") from error
        answer = self._run(kind, *arguments, **options)
        tables = answer.get("queries", [answer])
        frame = pandas.DataFrame(
            ({"query": number} if len(tables) > 1 else {}) | _flat(row)
            for number, table in enumerate(tables, 1)
            for row in table.pop("rows")
        )
        if answer.get("simulated"):
            frame.insert(frame.shape[1], "tee", "simulated", allow_duplicates=True)
        frame.attrs.update(answer)
        return frame


def _flat(row: Json) -> Json:
    flat = {}
    for name, cell in row.items():
        parts = cell if isinstance(cell, dict) else {"value": cell}
        for part, value in parts.items():
            label = name if part == "value" else f"{name}_{part}"
            while label != name and label in row:
                label += "_"
            flat[label] = value
    return flat


def _listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _ranges(bounds: Bounds | None) -> list[str]:
    try:
        return [f"{name}={low}..{high}" for name, (low, high) in (bounds or {}).items()]
    except (AttributeError, TypeError, ValueError):
        raise InputError("write `bounds=` as a dict of pairs, like {'age': (0, 120)}") from None


def _keys(groups: Groups | None) -> list[str]:
    def key(value: object) -> object:
        if isinstance(value, tuple):
            return "..".join("" if end is None else str(end) for end in value)
        return "NULL" if value is None else value

    def line(keys: Iterable[object]) -> str:
        out = io.StringIO()
        csv.writer(out, lineterminator="").writerow(
            map(key, [keys] if isinstance(keys, str) else keys)
        )
        return out.getvalue()

    try:
        return [f"{name}={line(keys)}" for name, keys in (groups or {}).items()]
    except (AttributeError, TypeError):
        raise InputError("write `groups=` as a dict of lists, like {'ward': ['A', 'B']}") from None


def _assignments(table: Json) -> list[str]:
    """JSON's strings, numbers and booleans are also TOML's."""

    def toml(value: object) -> str:
        if isinstance(value, dict):
            return f"{{ {', '.join(_assignments(value))} }}"
        if isinstance(value, list):
            return f"[{', '.join(map(toml, value))}]"
        return json.dumps(value, ensure_ascii=False)

    return [f"{toml(name)} = {toml(value)}" for name, value in table.items() if value is not None]
