"""The base station's SQLite file of measurements and estimates."""

from soundpost_fusion.store.reader import StoreReader
from soundpost_fusion.store.schema import store_path

__all__ = ["StoreReader", "store_path"]
