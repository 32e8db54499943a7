"""The three kinds of message that a result can carry. A plain string is a warning, which asks the user to act."""


class Note(str):
    """Tells what was done or found, and asks nothing of the user."""


class Reason(str):
    """A warning that the answer may be off by more than its `error` allows. It makes the result unreliable."""
