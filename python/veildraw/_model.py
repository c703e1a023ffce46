"""Models that were trained from a recipe."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._arguments import Json, StrPath, key_path
from ._calls import call
from ._errors import InputError
from ._seal import as_files, paths_of
from ._sources import Source


class Model:
    """The directory that `train` wrote. Its `model.safetensors` is in PyTorch's layout."""

    def __init__(self, path: StrPath, *, key: StrPath | None = None) -> None:
        self.path, self._key = Path(path).expanduser().absolute(), key_path(key)
        self._columns(with_target=False)

    @property
    def report(self) -> Json:
        """Its `epsilon`, `delta`, `neighbours`, `noise`, `test_accuracy` and the like."""
        report: Json = json.loads(self._read("report.json"))
        return report

    def predict(self, data: Any, **options: object) -> NDArray[Any]:
        """The target for each record of a vault, or of whatever `seal` takes."""
        rows = self._apply("predict", data, options)["predictions"]
        found, target = np.array([row["prediction"] for row in rows]), self._target()["type"]
        if found.dtype.kind != "U" or target == "category":
            return found
        return np.asarray(found == "true") if target == "boolean" else found.astype(np.int64)

    def evaluate(self, data: Any, **options: object) -> Json:
        """Its `accuracy` or `rmse`. That is exact, and so not private."""
        return self._apply("evaluate", data, options)

    def __repr__(self) -> str:
        return f"Model({str(self.path)!r})"

    def _apply(self, name: str, data: Any, options: Json) -> Json:
        key = getattr(data, "_key", self._key)
        if not paths_of(data):
            inputs = self._columns(with_target=False)
            data = Source(data, [column["name"] for column in [*inputs, self._target()]])
        with as_files(data, self._columns(with_target=name == "evaluate"), key) as paths:
            return call(name, options | {"model": self.path, "paths": paths, "key": key})

    def _target(self) -> Json:
        inputs = self._columns(with_target=False)
        return next(column for column in self._columns(with_target=True) if column not in inputs)

    def _columns(self, *, with_target: bool) -> list[Json]:
        schema = _native.model_schema(self._read("model.safetensors"), with_target)
        columns: list[Json] = json.loads(schema)["columns"]
        return columns

    def _read(self, name: str) -> bytes:
        try:
            return (self.path / name).read_bytes()
        except OSError as error:
            problem = f"{error.strerror}; give the directory that `train` wrote"
            raise InputError(f"cannot read {self.path / name}: {problem}") from None
