"""Read dose records by NONMEM's conventions, and refuse those that are not supported."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nlmeppz._messages import check_choice, listing, suggestion

ROLES = ("time", "amt", "rate", "evid", "mdv", "cmt", "ii", "addl", "ss")
MAX_ADDITIONAL_IN_GROUP = 100_000
MAX_ADDITIONAL = 10_000_000
MAX_OVERLAP = 100


def resolve_events(events: Any, columns: Iterable[Hashable]) -> dict[str, Any]:
    """Find the column that plays each role in the dose records.

    Parameters
    ----------
    events : "nonmem" or dict
        A dict from roles to columns, or "nonmem" for the roles' own names in any case.
    columns : iterable
        The data's column names.

    Returns
    -------
    dict
        From role to column, for the roles present. "time" always is.
    """
    known = list(columns)
    if isinstance(events, str):
        check_choice("events, as text,", events.lower(), ["nonmem"])
        return _nonmem_roles(known)
    if not isinstance(events, Mapping):
        raise ValueError(
            "events must be 'nonmem' or a dict such as {'time': 'Time', 'amt': 'Dose'}, "
            f"not a {type(events).__name__}."
        )
    roles: dict[str, Any] = {}
    for key, column in events.items():
        role = key.lower() if isinstance(key, str) else key
        check_choice("A key of events", role, ROLES)
        if role in roles:
            raise ValueError(f"events gives {role!r} twice.")
        if not isinstance(column, Hashable):
            raise ValueError(f"events[{key!r}] must be the name of a column.")
        if column not in known:
            raise ValueError(
                f"events[{key!r}] is {column!r}, which is not a column of the data."
                f"{suggestion(column, known)}"
            )
        if known.count(column) > 1:
            raise ValueError(f"The data have more than one column called {column!r}.")
        if column in roles.values():
            raise ValueError(f"events gives the column {column!r} more than one role.")
        roles[role] = column
    if "time" not in roles:
        raise ValueError("events must name the time column, as in events={'time': 'Time'}.")
    return roles


def _nonmem_roles(columns: list[Hashable]) -> dict[str, Any]:
    roles = {}
    for role in ROLES:
        found = [name for name in columns if isinstance(name, str) and name.lower() == role]
        if len(found) > 1:
            raise ValueError(
                f"The columns {listing(found)} could each be {role.upper()}. "
                "Rename one, or pass events as a dict from roles to columns."
            )
        if found:
            roles[role] = found[0]
    if "time" not in roles:
        raise ValueError(
            f"events='nonmem' needs a column called TIME, in any case.{suggestion('time', columns)}"
            " For other names pass a dict, as in events={'time': 'Hours', 'amt': 'Dose'}."
        )
    return roles


def classify(frame: pd.DataFrame, roles: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Tell observations from the rows that act on the system.

    Returns
    -------
    observation : ndarray of bool, (rows,)
        The row may carry a response: EVID is 0 and MDV is not 1.
    acting : ndarray of bool, (rows,)
        The row is a dose or a reset.
    """
    codes = _Codes(frame, roles)
    return (codes.evid == 0) & (codes.mdv == 0), codes.dose | codes.reset


def _blank(values: pd.Series) -> np.ndarray:
    blank = values.isna().to_numpy()
    if pd.api.types.is_numeric_dtype(values):
        return blank
    return blank | values.astype(str).str.strip().isin([".", ""]).to_numpy()


class _Codes:
    """The numeric items of the records, checked row by row."""

    def __init__(self, frame: pd.DataFrame, roles: Mapping[str, Any]) -> None:
        self.frame, self.roles = frame, roles
        self.amt, self.rate, self.ii, self.addl, self.ss, self.mdv = (
            self.numbers(role, 0.0) for role in ("amt", "rate", "ii", "addl", "ss", "mdv")
        )
        self.constant = (self.amt == 0) & (self.rate > 0) & (self.ss != 0)
        if "evid" in roles:
            self.evid = self.numbers("evid", None)
        else:
            self.evid = ((self.amt != 0) | self.constant).astype(float)
        self.dose, self.reset = np.isin(self.evid, (1, 4)), np.isin(self.evid, (3, 4))
        self._check_values()
        self._check_combinations()

    def refuse(self, bad: np.ndarray, role: str, problem: str) -> None:
        """Raise an error that names the rows where `bad` holds, if there are any."""
        if bad.any():
            column = f"column {self.roles[role]!r}, " if role in self.roles else ""
            rows = f"row{'s' * int(bad.sum() > 1)} {listing(self.frame.index[bad])}"
            raise ValueError(f"{problem} ({column}{rows}).")

    def numbers(self, role: str, default: float | None) -> np.ndarray:
        """Return a column as floats. A blank is `default`, or an error if that is None."""
        if role not in self.roles:
            return np.zeros(len(self.frame))
        column, name = self.frame[self.roles[role]], role.upper()
        if column.dtype.kind in "mM":
            raise ValueError(
                f"{name} must be a number, but column {self.roles[role]!r} holds dates or "
                "durations. Convert it, for example to hours since the group's first dose."
            )
        blank = _blank(column)
        parsed = column if column.dtype.kind in "biuf" else column.astype(object)
        values = pd.to_numeric(parsed, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        bad = ~np.isfinite(values) & ~blank
        self.refuse(
            bad, role, f"{name} must be a finite number, not {listing(column[bad].unique(), 3)}"
        )
        if default is None:
            self.refuse(blank, role, f"{name} is missing, and every record needs one")
            return values
        return np.where(blank, default, values)

    def _check_values(self) -> None:
        for role, values, allowed in (
            ("evid", self.evid, (0, 1, 2, 3, 4)),
            ("ss", self.ss, (0, 1, 2)),
            ("mdv", self.mdv, (0, 1)),
        ):
            bad = ~np.isin(values, allowed)
            found = ", ".join(f"{value:.10g}" for value in np.unique(values[bad])[:5])
            self.refuse(
                bad, role, f"{role.upper()} {found} is not supported, only {listing(allowed)}"
            )
        for code, what in ((-1, "rate"), (-2, "duration")):
            self.refuse(
                self.rate == code,
                "rate",
                f"RATE {code}, a modelled {what}, is not supported: give the rate itself",
            )
        for role in ("amt", "rate", "ii", "addl"):
            self.refuse(
                getattr(self, role) < 0, role, f"A negative {role.upper()} is not supported"
            )
        self.refuse(self.addl % 1 != 0, "addl", "ADDL must be a whole number")

    def _check_combinations(self) -> None:
        refuse, rate, interval = self.refuse, self.rate, self.ii
        for role in ("amt", "rate", "addl", "ss"):
            refuse(
                ~self.dose & (getattr(self, role) != 0),
                role,
                f"{role.upper()} is given on a row that is not a dose: a dose has "
                + ("EVID 1 or 4" if "evid" in self.roles else "an AMT"),
            )
        if "amt" not in self.roles:
            refuse(
                self.dose & ~self.constant, "evid", "There are doses, but events has no AMT column"
            )
        refuse(
            self.constant & ((interval > 0) | (self.addl > 0)),
            "ss",
            "A constant infusion at steady state (SS and RATE, with AMT 0) takes no II or ADDL",
        )
        refuse((self.addl > 0) & (interval == 0), "addl", "ADDL needs a positive interval II")
        repeated = (self.ss > 0) & ~self.constant
        refuse(repeated & (interval == 0), "ss", "SS needs a positive interval II")
        refuse(
            (rate > 0) & (self.amt == 0) & ~self.constant,
            "rate",
            "An infusion needs an AMT, unless it is a constant infusion at steady state",
        )
        refuse(
            repeated & (rate > 0) & (self.amt > MAX_OVERLAP * rate * interval),
            "rate",
            f"An infusion at steady state may last at most {MAX_OVERLAP} intervals II",
        )

    def compartment(self, names: Sequence[str]) -> np.ndarray:
        """Return the compartment of each dose, from 0."""
        if "cmt" not in self.roles:
            return np.zeros(len(self.frame), dtype=np.intp)
        column = self.frame[self.roles["cmt"]]
        given, cells = ~_blank(column), column.astype(object)
        named = cells.map({name: i + 1 for i, name in enumerate(names)}).to_numpy(dtype=float)
        counted = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        number = np.where(np.isnan(named), counted, named)
        self.refuse(
            (self.evid != 0) & (number < 0),
            "cmt",
            "A negative CMT, which turns a compartment off, is not supported",
        )
        bad = self.dose & given & ~np.isin(number, np.arange(len(names) + 1))
        if bad.any():
            choices = ", ".join(f"{i + 1} or {name!r}" for i, name in enumerate(names))
            self.refuse(
                bad,
                "cmt",
                f"CMT {listing(cells[bad].unique(), 3)} is not a compartment of the model."
                f"{suggestion(cells[bad].iloc[0], names)} The compartments are {choices}",
            )
        return np.where(self.dose & (number > 0), number - 1, 0).astype(np.intp)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The checked records of all groups.

    A record is a row of the frame, numbered by its position. A stretch is a run of one group's
    records, in time order, that starts from a fresh state: at the group's first record, at a
    reset or at a dose with SS 1.

    Attributes
    ----------
    bounds : ndarray of int, (groups + 1,)
        Group `i` has the records from ``bounds[i]`` up to ``bounds[i + 1]``.
    group, time, amount, rate, interval, steady, compartment : ndarray, (records,)
        The items of each record. `steady` is SS, and `compartment` counts from 0.
    doses : ndarray of int, (records,)
        How many doses the record gives before its stretch ends, ADDL included.
    clears : ndarray of bool, (records,)
        The record discards the state and whatever is pending.
    order, place : ndarray of int, (records,)
        The records in the order in which they act, and the inverse of that permutation.
    stretch, first, last : ndarray of int, (records,)
        The number of the record's stretch within its group, and that stretch's outer records.
    """

    bounds: np.ndarray
    group: np.ndarray
    time: np.ndarray
    amount: np.ndarray
    rate: np.ndarray
    interval: np.ndarray
    steady: np.ndarray
    compartment: np.ndarray
    doses: np.ndarray
    clears: np.ndarray
    order: np.ndarray
    place: np.ndarray
    stretch: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        roles: Mapping[str, Any],
        group: np.ndarray,
        labels: Any,
        compartments: Sequence[str],
    ) -> "Schedule":
        """Check the records and put them in time order.

        Parameters
        ----------
        frame : DataFrame
            The records, sorted by group and in file order within each.
        roles : dict
            From `resolve_events`.
        group : ndarray of int, (records,)
            Each record's group, from 0.
        labels : sequence
            The groups' labels, for messages.
        compartments : sequence of str
            The names that CMT may give, or count from 1.
        """
        codes, group = _Codes(frame, roles), np.asarray(group, dtype=np.intp)
        if (np.diff(group) < 0).any():
            raise ValueError("The records must be sorted by group.")
        time = codes.numbers("time", None)
        _check_additional(codes, group, labels)
        order = _time_order(codes, time, group, labels)
        place = np.argsort(order)
        bounds = np.concatenate([[0], np.cumsum(np.bincount(group))])

        clears = codes.reset | (codes.ss == 1)
        opens = clears[order] | (np.diff(group, prepend=-1) != 0)
        stretch = (np.cumsum(opens) - 1)[place]
        first, last = order[opens][stretch], order[np.roll(opens, -1)][stretch]
        room = (time[last] - time) / np.where(codes.addl > 0, codes.ii, np.inf)
        additional = np.minimum(codes.addl, np.floor(room + 1e-6)).astype(np.intp)
        return cls(
            bounds=bounds,
            group=group,
            time=time,
            amount=codes.amt,
            rate=codes.rate,
            interval=codes.ii,
            steady=codes.ss.astype(np.intp),
            compartment=codes.compartment(compartments),
            doses=np.where(codes.amt > 0, 1 + additional, 0),
            clears=clears,
            order=order,
            place=place,
            stretch=stretch - stretch[order[bounds[group]]],
            first=first,
            last=last,
        )

    @cached_property
    def doses_in_group(self) -> np.ndarray:
        """The number of doses that each group is given, (groups,)."""
        return np.bincount(self.group, weights=self.doses).astype(np.intp)


def _check_additional(codes: _Codes, group: np.ndarray, labels: Any) -> None:
    totals = np.bincount(group, weights=codes.addl)
    if (totals > MAX_ADDITIONAL_IN_GROUP).any():
        worst = int(totals.argmax())
        codes.refuse(
            (group == worst) & (codes.addl > 0),
            "addl",
            f"ADDL adds {totals[worst]:,.0f} doses to group {listing([labels[worst]])}, "
            f"and the limit is {MAX_ADDITIONAL_IN_GROUP:,} a group",
        )
    if totals.sum() > MAX_ADDITIONAL:
        codes.refuse(
            codes.addl > 0,
            "addl",
            f"ADDL adds {totals.sum():,.0f} doses in all, and the limit is {MAX_ADDITIONAL:,}",
        )


def _time_order(codes: _Codes, time: np.ndarray, group: np.ndarray, labels: Any) -> np.ndarray:
    """Sort by time within groups, except in those with a reset, where file order is meaningful."""
    has_reset = (np.bincount(group, weights=codes.reset) > 0)[group]
    back = (np.diff(time, prepend=0) < 0) & (np.diff(group, prepend=-1) == 0)
    bad = back & has_reset & ~codes.reset
    if bad.any():
        code = group[bad][0]
        codes.refuse(
            bad & (group == code),
            "time",
            f"Time goes back in group {listing([labels[code]])}. In a group with a reset "
            "(EVID 3 or 4) it may do so only at the reset: put the rows in order",
        )
    return np.lexsort((np.where(has_reset, 0.0, time), group))
