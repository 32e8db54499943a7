"""Every error that tauprobe raises on purpose.

TauprobeError
├── InputError          exit status 2
│   ├── StudyError      the study file or an option
│   ├── DataError       a catalogue or a bundle
│   └── CacheError      the cache cannot be read or written
└── ClassifierError     exit status 3
"""

import difflib
from collections.abc import Sequence


class TauprobeError(Exception):
    """An expected failure. Its message says what was found, where, and what to do."""

    exit_status = 2


class InputError(TauprobeError):
    """Something that the user supplied cannot be used."""


class StudyError(InputError):
    """The study, or an option that changes it, is invalid."""


class DataError(InputError):
    """A catalogue or a bundle is unreadable, or does not fit the study."""


class CacheError(InputError):
    """The cache is damaged, too new, locked or on a full disk."""


class ClassifierError(TauprobeError):
    """A classifier is down, answers wrongly or accepts nothing."""

    exit_status = 3


def nearest(name: str, known: Sequence[str]) -> str:
    """The end of a message about an unknown name."""
    lowered = {key.lower(): key for key in known}
    if close := difflib.get_close_matches(name.lower(), lowered, n=1, cutoff=0.5):
        return f"did you mean '{lowered[close[0]]}'?"
    return f"the choices are {', '.join(known)}" if known else "there are none to choose from"
