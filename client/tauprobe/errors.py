"""Every error that tauprobe raises on purpose.

TauprobeError
├── InputError          exit status 2
│   ├── StudyError      the study file or an option
│   ├── DataError       a catalogue or a bundle
│   └── CacheError      the cache cannot be read or written
└── ClassifierError     exit status 3
"""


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
