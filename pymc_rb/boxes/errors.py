"""The ways in which a call can go wrong without the function raising."""


class WorkerDied(ChildProcessError):
    """The call ended the process that it was made in."""


class TimedOut(Exception):
    """The call ran past `call_timeout`, and was ended."""


class Halted(BaseException):
    """No more calls can be made, for the reason that is its argument.

    It is no Exception, so that warm-up cannot take it for a solver's failure at one point.
    """


class Untrustworthy(RuntimeError):
    """The function has shown that its results cannot be relied on, at this point or any other."""
