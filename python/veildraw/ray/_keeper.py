"""The actor behind a loader. It runs on the driver's node, where the ledger is."""

from collections.abc import Iterator
from pathlib import Path

from .. import _native
from .._command import StrPath
from .._errors import InputError
from .._vault import reopen
from ._draw import run_stages


class Keeper:
    """Has the cluster draw one epoch at a time, and says where each next sample is.

    It serves one consumer: the latest to begin, which Ray Train restarts after a failure.
    """

    def __init__(
        self, vault: tuple[StrPath, Path, str], drawing: str, workers: int, key: StrPath | None
    ) -> None:
        self._wanted, self._drawing = vault, drawing
        self._workers, self._worker_key, self._turn = workers, key, 0
        self._course: _native.Course | None = None
        self._spread: _native.Spread | None = None
        self._numbers: Iterator[int] = iter(())

    def begin(self, request: str, run: str | None, paid: bool) -> int:
        """Opens a course that is `paid` for, or one plain epoch."""
        self.close(self._turn)
        self._vault, self._request = reopen(*self._wanted)._native, request
        if paid:
            self._course = _native.Course(self._vault, request, run, self._drawing, False)
        return self._turn

    def ask(self, turn: int, question: str) -> object:
        self._check(turn)
        return getattr(self._course, question)()

    def deal(self, turn: int) -> tuple[str, str, int] | None:
        """The step is spent before the consumer learns where its sample is."""
        self._check(turn)
        number, course = next(self._numbers, None), self._course
        if number is None and (course.left() if course else self._spread is None):
            self._draw()
            number = next(self._numbers, None)
        if number is None or self._spread is None or (course and not course.take()):
            return None
        return self._spread.place, self._spread.id, number

    def close(self, turn: int) -> None:
        if turn == self._turn:
            self._turn += 1
            course, self._course = self._course, None
            self._discard()
            if course:
                course.close()

    def __ray_shutdown__(self) -> None:
        self.close(self._turn)

    def _draw(self) -> None:
        self._discard()
        if self._course:
            self._spread = self._course.spread(self._vault, self._drawing, self._workers)
        else:
            self._spread = self._vault.spread(self._request, self._drawing, self._workers, None)
        try:
            # The training workers may hold every CPU while they wait for this.
            run_stages(self._spread, self._workers, self._worker_key, cpus=0)
        except BaseException:
            self._discard()
            raise
        self._numbers = iter(range(self._spread.samples))

    def _discard(self) -> None:
        if self._spread:
            self._spread.close()
        self._spread, self._numbers = None, iter(())

    def _check(self, turn: int) -> None:
        if turn != self._turn:
            raise InputError("another loop has taken over this loader; use one at a time")
