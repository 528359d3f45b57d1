"""The one exception for input that a user can put right."""


class InputError(ValueError):
    """Data, a file or an argument cannot be used. The message names the cause and what to try."""


class NoRows(InputError):
    """No row is among those that the user picked."""


class NoReadings(InputError):
    """There are rows, but none is a reading."""


class ModelContradicted(Exception):
    """The readings contradict the model, which `predict` was asked to check.

    Args:
        message: How they contradict it.
        table: What `predict` would have returned.
    """

    def __init__(self, message: str, table: object = None) -> None:
        super().__init__(message)
        self.table = table
