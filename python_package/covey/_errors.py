class CoveyError(Exception):
    """Any error that Covey reports."""

    __module__ = "covey"


class InputError(CoveyError, ValueError):
    """Bad arguments, or an invalid job or file. Nothing has been written."""

    __module__ = "covey"


class RunError(CoveyError, RuntimeError):
    """The run or its script failed. The message has the traceback of the job's own code."""

    __module__ = "covey"
