"""Patsy terms to design matrices."""

import ast
import builtins
import keyword
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from nlmeppz._messages import suggestion
from nlmeppz.exceptions import FormulaError
from nlmeppz.formula.resolve import Environment
from nlmeppz.formula.syntax import Span

_KEEP_MISSING = patsy.NAAction(NA_types=[])
_QUOTED_OR_WORD = re.compile(r""""[^"]*"|'[^']*'|\w+""")


@dataclass(frozen=True)
class Terms:
    """The right side of a line of `fixed`, and the columns and other objects that it uses."""

    text: str
    description: Any
    columns: tuple[str, ...]
    namespace: dict[str, Any]

    def learn(self, frame: pd.DataFrame) -> tuple[Any, np.ndarray]:
        """Return patsy's design information, with its levels and transforms, and the matrix."""
        if self.text == "1":
            return None, np.ones((len(frame), 1))
        environment = patsy.EvalEnvironment([self.namespace])
        with _explained(self.text):
            matrix = patsy.dmatrix(self.description, self._data(frame), environment, _KEEP_MISSING)
        return matrix.design_info, np.asarray(matrix)

    def build(self, info: Any, frame: pd.DataFrame) -> np.ndarray:
        """Return the matrix for new rows, with the contrasts and transforms that were learnt."""
        if info is None:
            return np.ones((len(frame), 1))
        data = self._data(frame)
        for name in (c for c in data if isinstance(data[c].dtype, pd.CategoricalDtype)):
            data[name] = data[name].astype(object)  # patsy would demand the very same categories
        with _explained(self.text):
            return np.asarray(patsy.build_design_matrices([info], data, _KEEP_MISSING)[0])

    def _data(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the used columns, which hold nothing missing, in dtypes that patsy reads."""
        data = {}
        for name in self.columns:
            column = frame[name].reset_index(drop=True)
            if isinstance(column.dtype, pd.CategoricalDtype):
                data[name] = column.cat.remove_unused_categories()
            elif pd.api.types.is_numeric_dtype(column):
                data[name] = column.astype(getattr(column.dtype, "numpy_dtype", column.dtype))
            else:
                data[name] = column.astype(object).infer_objects()
        return pd.DataFrame(data, index=range(len(frame)))


@contextmanager
def _explained(text: str) -> Iterator[None]:
    """Turn patsy's errors into ours, and silence NumPy: values that are not finite get named."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        raise FormulaError(f"In the terms {text!r} of `fixed`: {error}") from error


def read_terms(text: str, columns: Collection[Any], environment: Environment) -> Terms:
    """Parse patsy terms, and find what their names refer to."""
    if text == "1":
        return Terms(text, None, (), {})

    def quote_keyword(word: re.Match) -> str:
        reserved = keyword.iskeyword(word[0]) and word[0] in columns
        return f'Q("{word[0]}")' if reserved else word[0]

    with _explained(text):
        description = patsy.ModelDesc.from_formula(_QUOTED_OR_WORD.sub(quote_keyword, text))
        if description.lhs_termlist or not description.rhs_termlist:
            raise ValueError("expected one '~' and at least one term")
        codes = [factor.code for term in description.rhs_termlist for factor in term.factors]
        nodes = [node for code in codes for node in ast.walk(ast.parse(code))]
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = [call.func for call in calls]
    names = [(node.id, node in called) for node in nodes if isinstance(node, ast.Name)]
    for call in calls:
        if getattr(call.func, "id", "") == "Q" and call.args:
            names += [(str(a.value), False) for a in call.args if isinstance(a, ast.Constant)]
    bound = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    used, namespace = [], {}
    for name, is_called in names:
        if name in columns and not is_called:
            used.append(name)
        elif name in patsy.builtins.__all__ or name in bound:
            continue
        elif (found := environment.take(name)) is not None:
            namespace[name] = found
        elif is_called and isinstance(getattr(np, name, None), np.ufunc):
            namespace[name] = getattr(np, name)
        elif not (is_called and hasattr(builtins, name)):
            place = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)
            raise Span(text, *(place.span() if place else (0, len(text)))).error(
                f"The name {name!r} in `fixed` is not a column.{suggestion(name, columns)}"
            )
    return Terms(text, description, tuple(dict.fromkeys(used)), namespace)
