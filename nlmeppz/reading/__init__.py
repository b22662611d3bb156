"""Read data files as people save them."""

from nlmeppz.reading.reader import read_data

__all__ = ["read_data"]
