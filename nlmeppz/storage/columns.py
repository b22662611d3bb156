"""Frames as built-in types and arrays, which do not depend on the version of pandas."""

from typing import Any

import numpy as np
import pandas as pd


def encode_frame(frame: pd.DataFrame) -> dict[str, Any]:
    columns = [(name, encode_column(frame[name])) for name in frame.columns]
    index = frame.index
    levels = [encode_column(index.get_level_values(k)) for k in range(index.nlevels)]
    return {"columns": columns, "index": levels, "index_names": list(index.names)}


def decode_frame(state: dict[str, Any]) -> pd.DataFrame:
    levels, names = [decode_column(level) for level in state["index"]], state["index_names"]
    frame = pd.DataFrame(
        {name: decode_column(column) for name, column in state["columns"]}, range(len(levels[0]))
    )
    if len(levels) > 1:
        return frame.set_axis(pd.MultiIndex.from_arrays(levels, names=names))
    return frame.set_axis(pd.Index(levels[0], tupleize_cols=False).rename(names[0]))


def encode_column(column: pd.Series | pd.Index) -> dict[str, Any]:
    kind = column.dtype
    if isinstance(kind, pd.CategoricalDtype):
        return {
            "codes": np.array(column.array.codes),
            "categories": encode_column(kind.categories),
            "ordered": bool(kind.ordered),
        }
    if isinstance(kind, np.dtype) and kind.kind != "O":
        return {"array": np.array(column)}
    if isinstance(kind, pd.DatetimeTZDtype):
        return {"array": np.array(pd.DatetimeIndex(column).tz_convert(None)), "zone": str(kind.tz)}
    values = column.to_numpy(dtype=object, na_value=None).tolist()
    return {"values": values, "dtype": str(kind)}


def decode_column(state: dict[str, Any]) -> pd.Series:
    if "codes" in state:
        categories = pd.Index(decode_column(state["categories"]), tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(state["codes"], categories, state["ordered"]))
    if "zone" in state:
        return pd.Series(state["array"]).dt.tz_localize("UTC").dt.tz_convert(state["zone"])
    if "array" in state:
        return pd.Series(state["array"])
    column = pd.Series(state["values"], dtype=object)
    if state["dtype"] == "str":  # the text type of pandas 3, which pandas 2 lacks
        return column.infer_objects()
    try:
        return column.astype(state["dtype"])
    except (TypeError, ImportError):  # a type from a library that is not installed here
        return column.infer_objects()
