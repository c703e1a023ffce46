"""Models that were trained from a recipe."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._command import Json, StrPath, command, key_path
from ._errors import InputError
from ._seal import as_files


class Model:
    """The directory that `train` wrote. Its `model.safetensors` is in PyTorch's layout."""

    def __init__(self, path: StrPath, *, key: StrPath | None = None) -> None:
        self.path, self._key = Path(path).absolute(), key_path(key)
        self._columns(with_target=False)

    @property
    def report(self) -> Json:
        """Its `epsilon`, `delta`, `neighbours`, `noise`, `test_accuracy` and the like."""
        report: Json = json.loads(self._read("report.json"))
        return report

    def predict(self, data: Any, **options: object) -> NDArray[Any]:
        """A number or a class's name for each record of a vault, or of whatever `seal` takes."""
        rows = self._apply("predict", data, options)["predictions"]
        return np.array([row["prediction"] for row in rows])

    def evaluate(self, data: Any, **options: object) -> Json:
        """Its `accuracy` or `rmse`. That is exact, and so not private."""
        return self._apply("evaluate", data, options)

    def __repr__(self) -> str:
        return f"Model({str(self.path)!r})"

    def _apply(self, name: str, data: Any, options: Json) -> Json:
        key = getattr(data, "_key", self._key)
        with as_files(data, self._columns(with_target=name == "evaluate"), key) as paths:
            return command(name, self.path, *paths, key=key, **options)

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
