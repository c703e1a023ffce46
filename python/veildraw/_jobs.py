"""The jobs that run alike on a vault of one's own and at a gate."""

import contextlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from . import _native
from ._arguments import Json, StrPath, text, to_json, words
from ._errors import InputError
from ._model import Model
from ._seal import as_files, paths_of
from ._sources import Source

if TYPE_CHECKING:
    from pandas import DataFrame

Bounds: TypeAlias = Mapping[str, tuple[float, float]]
Groups: TypeAlias = Mapping[str, Iterable[object]]


class Jobs(ABC):
    """Each job is charged before it reads a record. `options` are those of its command.

    On a vault of your own, give a query, a regression or a search a `name=`. Running the same call
    again, as in a notebook, then gives the stored answer for nothing.
    """

    _key: Path
    _common: Json
    """The options that every call starts from."""

    @property
    @abstractmethod
    def columns(self) -> list[Json]:
        """The public schema: each column's `name`, `type`, and `bounds` or the like."""

    @property
    @abstractmethod
    def tables(self) -> list[Json]:
        """For persons, each table's `name`, its `columns`, and how its rows belong to persons."""

    def query(
        self,
        sql: str,
        *,
        epsilon: float | None = None,
        delta: float = 1e-9,
        bounds: Bounds | None = None,
        groups: Groups | None = None,
        **options: object,
    ) -> "DataFrame":
        """Answers SQL. Each result has the ends of its 95% interval in `_low` and `_high` columns.

        A key in `groups` is a value, `None` for missing values, or `(low, high)` for a bin.
        Take neither keys nor `bounds` from the data. The frame's `attrs` has what it cost, the
        `bounds` that each result's values were clamped to, the `clipping` of each person, and what
        an `interval` is for.

        With `no_privacy=True`, the key holder gets the exact answer for nothing.
        """
        if epsilon is None and not options.get("no_privacy"):
            raise InputError("give the query's cost with `epsilon=`")
        job = _Job("query", epsilon, delta, self._common | options)
        return self._frame(_query(job, sql, bounds, groups))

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
        job = _Job("query", epsilon, delta, self._common | options)
        job.spec["explain"] = True
        return self._answer(_query(job, sql, bounds, groups))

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
        job = _Job("regress", epsilon, delta, self._common | options)
        job.spec["target"] = _one("target", target, str)
        job.spec["on"] = _texts("on", [on] if isinstance(on, str) else list(on))
        job.spec["filter"] = _one("where", where, str)
        job.spec["bounds"] = _ranges(bounds)
        job.take("blocks", _native.count)
        if not job.spec["on"]:
            raise InputError("`on=` is empty; give a column or an SQL expression")
        return self._frame(job)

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
        job = _Job("itemsets", epsilon, delta, self._common | options)
        job.spec["top"] = _one("top", top, _native.count, default=10)
        job.spec["length"] = _one("length", length, _native.count, default=2)
        listed = _texts("columns", job.options.pop("columns", None))
        job.spec["columns"] = [name for names in listed for name in names.split(",")]
        job.take("size", _native.count)
        return self._frame(job)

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
        options = self._common | options | {"recipe": recipe, "out": out}
        toml = None
        if isinstance(recipe, Mapping):
            toml = "\n".join(_assignments(json.loads(to_json(dict(recipe)))))
            options["recipe"] = "recipe"
        with contextlib.ExitStack() as stack:
            if test is not None:
                of_tables = (column for table in self.tables for column in table["columns"])
                columns = self.columns or list({one["name"]: one for one in of_tables}.values())
                if not paths_of(test):
                    test = Source(test, [column["name"] for column in columns])
                    columns = [column for column in columns if column["name"] in test.names()]
                options["test"] = stack.enter_context(as_files(test, columns, self._key))
            self._run("train", options, toml)
        return Model(out, key=self._key)

    @abstractmethod
    def _run(self, name: str, options: Json, data: str | None = None) -> Json: ...

    def _exact(self, job: "_Job") -> Json:
        raise InputError("a gate runs nothing without privacy; leave out `no_privacy=`")

    def _answer(self, job: "_Job") -> Json:
        if (
            job.spec["kind"] == "query"
            and "explain" not in job.spec
            and job.options.pop("no_privacy", None)
        ):
            return self._exact(job)
        spec = {field: value for field, value in job.spec.items() if value is not None}
        return self._run("job", job.options, to_json(spec))

    def _frame(self, job: "_Job") -> "DataFrame":
        # An answer that has been paid for must not be lost for want of pandas.
        try:
            import pandas
        except ImportError as error:
            mend = "install veildraw[pandas], or get a dict from veildraw.command"
            raise ImportError(f"data frames need pandas; {mend}") from error
        answer = self._answer(job)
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


class _Job:
    """A job as data, which is the library's `JobSpec`, and the options for where it runs."""

    def __init__(self, kind: str, epsilon: object, delta: object, options: Json) -> None:
        self.options = options
        self.spec: Json = {
            "kind": kind,
            "epsilon": _one("epsilon", epsilon, float),
            "delta": _one("delta", delta, float, default=1e-9),
        }

    def take(self, name: str, read: Callable[[str], object]) -> None:
        """Moves an option into the job itself."""
        self.spec[name] = _one(name, self.options.pop(name, None), read)


def _query(job: _Job, sql: str, bounds: Bounds | None, groups: Groups | None) -> _Job:
    job.spec |= {"sql": text(sql), "bounds": _ranges(bounds), "groups": _keys(groups)}
    job.take("noise", str)
    job.take("bootstrap", _native.count)
    job.take("rows_per_person", _native.count)
    return job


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


def _texts(name: str, given: object) -> list[str]:
    found = words(given)
    if None in found:
        raise InputError(f"`{name}=` is True; give a value")
    return [word for word in found if word is not None]


def _one(name: str, given: object, read: Callable[[str], object], default: object = None) -> object:
    """A value that is read from its text, as the other options are."""
    found = _texts(name, given)
    if len(found) > 1:
        raise InputError(f"`{name}=` is {given!r:.60}; give one value")
    try:
        return read(found[0]) if found else default
    except ValueError as error:
        mend = "give a number" if read is float else error
        raise InputError(f"`{name}=` is {given!r:.60}; {mend}") from None


def _ranges(bounds: Bounds | None) -> Json:
    try:
        return {
            str(name).strip(): [float(f"{low}"), float(f"{high}")]
            for name, (low, high) in (bounds or {}).items()
        }
    except (AttributeError, TypeError, ValueError):
        raise InputError("write `bounds=` as a dict of pairs, like {'age': (0, 120)}") from None


def _keys(groups: Groups | None) -> Json:
    def key(value: object) -> str:
        if isinstance(value, tuple):
            return "..".join("" if end is None else str(end) for end in value)
        return "NULL" if value is None else str(value)

    def listed(keys: Iterable[object]) -> list[str]:
        found = [key(value).strip() for value in ([keys] if isinstance(keys, str) else keys)]
        if not found or "" in found:
            raise ValueError
        return found

    try:
        return {str(name).strip(): listed(keys) for name, keys in (groups or {}).items()}
    except (AttributeError, TypeError, ValueError):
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
