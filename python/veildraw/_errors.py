"""The exceptions, by who is at fault."""

import os
import re
import sys
import warnings


class Error(Exception):
    """Any failure. One that is of no subclass is the machine's, such as a full disk."""


class InputError(Error, ValueError):
    """An argument, a file or the data cannot be used. The message says how to mend it."""


class BudgetError(Error):
    """There is no budget or grant, or too little of it is left. Nothing was charged."""


class IntegrityError(Error):
    """Stored data was changed, the key is wrong, or a gate's evidence was refused."""


class VeildrawWarning(UserWarning):
    """Something about the data or its privacy that you should know."""


def from_code(code: int, message: str) -> Error:
    """The exception for one of the command line's exit codes."""
    return {2: InputError, 3: BudgetError, 4: IntegrityError}.get(code, Error)(reword(message))


def reword(message: str) -> str:
    """Turns flags into keywords, except in the commands that a message quotes."""
    return re.sub(
        r"(`[^`]*`)|(?<![\w/-])--([a-z][a-z-]*)(?: <[^>]*>)?",
        lambda found: found[1] or f"`{found[2].replace('-', '_')}=`",
        message,
    )


def warn(message: str) -> None:
    """Warns at the first line that is outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(os.path.dirname(__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, VeildrawWarning, stacklevel=level)
