"""From tables as people keep them to a `Fleet`: which column is which, and what its cells mean."""

from .frames import table_from_arrays, table_from_frame
from .layout import Layout
from .table import Table
from .times import instant_of

__all__ = ["Layout", "Table", "instant_of", "table_from_arrays", "table_from_frame"]
