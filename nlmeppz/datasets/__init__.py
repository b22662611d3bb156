"""Small data sets for examples: see `names`, `load` and `describe`."""

import tomllib
from importlib.resources import files

import pandas as pd

from nlmeppz._messages import check_choice

__all__ = ["describe", "load", "names"]


def names() -> list[str]:
    """List the data sets.

    Returns
    -------
    list of str
        The names that `load` and `describe` take, in alphabetical order.
    """
    return sorted(_descriptions())


def load(name: str) -> pd.DataFrame:
    """Load a data set.

    Parameters
    ----------
    name : str
        ``"co2"``, ``"cortisol"`` (simulated), ``"indometh"``, ``"orange"``,
        ``"phenobarb"`` or ``"theoph"``.

    Returns
    -------
    DataFrame
        A new frame at each call. `describe` explains its columns.

    Raises
    ------
    ValueError
        If no data set has this name.

    Examples
    --------
    >>> from nlmeppz import datasets
    >>> list(datasets.load("theoph").columns)
    ['Subject', 'Wt', 'Dose', 'Time', 'conc']
    """
    _check_name(name)
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def describe(name: str) -> str:
    """Describe a data set: its columns, their units and whom to credit.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    str
        Plain text, laid out for printing.

    Raises
    ------
    ValueError
        If no data set has this name.
    """
    _check_name(name)
    return _descriptions()[name].strip()


def _check_name(name: str) -> None:
    check_choice("The data set's name", name, names())


def _descriptions() -> dict[str, str]:
    return tomllib.loads(files(__name__).joinpath("descriptions.toml").read_text(encoding="utf-8"))
