"""From tables as people keep them to a `Fleet`: which column is which, and what its cells mean."""

from .dates import instant_of
from .frames import table_from_arrays, table_from_frame
from .table import Layout, Table

__all__ = ["Layout", "Table", "instant_of", "table_from_arrays", "table_from_frame"]
