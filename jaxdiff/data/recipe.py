"""`Recipe`: every choice that reading makes. The user gives some, and guesses fill in the rest."""

import datetime as dt
import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxdiff import limits
from jaxdiff.data.clock import period_named
from jaxdiff.data.columns import Notation, as_list
from jaxdiff.data.container import check_kind
from jaxdiff.data.date_labels import check_pattern
from jaxdiff.data.sheets import Area
from jaxdiff.errors import JaxdiffError, Refusal, unknown

NO_COLUMN = "(none)"  # as `by`, `flows` or `amount`: no column has that role
GUESS = "auto"  # as `cohorts`: read them if the table plainly holds some
_MOST_HEADER_ROWS = 100
_OF_COHORTS = ("size", "amount", "customer", "tenure", "churned", "since")
_CHOICES = {
    "decimal": ("decimal mark", (".", ",")),
    "dates": ("date order", ("day-first", "month-first")),
    "absent": ("meaning of absent rows", ("zero", "missing")),
}


@dataclass(frozen=True)
class Recipe:
    """The keywords of `read`, in the order of the stages that use them. None is not yet chosen."""

    sheet: str | int | None = None
    encoding: str | None = None
    cells: str | None = None
    header: int | None = None
    across: bool | None = None
    where: Mapping[Hashable, Any] | None = None
    cohorts: bool | str | None = None
    time: Any = None
    value: Any = None
    by: Any = None
    covariates: Any = None
    flows: Any = None
    size: Any = None
    amount: Any = None
    customer: Any = None
    tenure: Any = None
    churned: Any = None
    since: Any = None
    time_format: str | None = None
    dates: str | None = None
    decimal: str | None = None
    missing: Any = None
    series: Any = None
    start: Any = None
    end: Any = None
    kind: str | None = None
    count: bool | None = None
    every: str | None = None
    absent: str | None = None
    launch: Any = None
    unit: str | None = None

    def checked(self) -> Recipe:
        """The same choices, in their standard spelling. Those that no source could satisfy are refused."""
        for name, (what, choices) in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise unknown(what, getattr(self, name), map(repr, choices))
        if self.observes_both and (set(self.value) != {"adopters", "active"} or self.kind is not None):
            raise JaxdiffError(
                "To observe both, pass value={'adopters': column, 'active': column} and no kind."
            )
        if limits.flag(self.count or False, "count") and self.value is not None:
            raise JaxdiffError("count counts rows, and needs no value. Leave one of the two out.")
        if self.where is not None and not isinstance(self.where, Mapping):
            raise JaxdiffError(
                f"where must map columns to the values to keep, as in {{'mode': 'Cars'}}, not {self.where!r}."
            )
        Area.named(self.cells)
        if self.header is not None:
            limits.count(self.header, "header", _MOST_HEADER_ROWS, least=0)
        if self.across is not None:
            limits.flag(self.across, "across")
        if self.cohorts not in (None, GUESS):
            limits.flag(self.cohorts, "cohorts")
        if self.cohorts is True and (self.kind not in (None, "active") or self.covariates or self.launch):
            raise Refusal(
                "Cohorts count active customers from when they joined, and take no covariates or launch.",
                [{"kind": None, "covariates": None, "launch": None}],
            )
        if self.time_format is not None:
            check_pattern(self.time_format)
        return replace(
            self,
            kind=check_kind(self.kind) if self.kind else None,
            every=period_named(self.every) if self.every else None,
            count=self.count or None,
        )

    @property
    def observes_both(self) -> bool:
        return isinstance(self.value, Mapping)

    @property
    def gathers(self) -> bool:
        return bool(self.count or self.every)

    @property
    def lists_customers(self) -> bool:
        """For cohorts: whether a row is a customer or one of their events, and not a count of them."""
        return bool(self.count) or self.tenure is not None or self.customer is not None

    @property
    def of_cohorts(self) -> list[str]:
        """The keywords that were given and mean something only for cohorts."""
        return [name for name in _OF_COHORTS if getattr(self, name) is not None]

    @property
    def amount_column(self) -> Hashable | None:
        return None if self.amount == NO_COLUMN else self.amount

    @property
    def time_columns(self) -> list[Hashable]:
        return as_list(self.time)

    @property
    def value_columns(self) -> list[Hashable]:
        return [self.value["adopters"], self.value["active"]] if self.observes_both else as_list(self.value)

    @property
    def name_columns(self) -> list[Hashable]:
        return [name for name in as_list(self.by) if name != NO_COLUMN]

    @property
    def covariate_columns(self) -> list[Hashable]:
        return as_list(self.covariates)

    @property
    def flow_columns(self) -> list[Hashable]:
        return [name for name in as_list(self.flows) if name != NO_COLUMN]

    @property
    def named_columns(self) -> list[Hashable]:
        return [*self.time_columns, *self.value_columns, *self.name_columns, *self.covariate_columns]

    @cached_property
    def notation(self) -> Notation:
        return Notation(self.time_format, self.dates, self.decimal, tuple(map(str, as_list(self.missing))))

    def keywords(self) -> dict[str, Any]:
        """The choices that were made, fit for JSON."""
        chosen = {each.name: getattr(self, each.name) for each in fields(self)}
        for name in ("time", "value", "by"):
            if isinstance(chosen[name], list) and len(chosen[name]) == 1:
                chosen[name] = chosen[name][0]
        return {name: for_json(value) for name, value in chosen.items() if value is not None}


def as_json(keywords: dict[str, Any]) -> bytes:
    """A recipe as it is saved."""
    return json.dumps(keywords, indent=1, ensure_ascii=False).encode() + b"\n"


def for_json(value: Any) -> Any:
    if isinstance(value, Mapping | pd.Series):
        return {str(key): for_json(each) for key, each in value.items()}
    if isinstance(value, dt.date | np.datetime64):
        return str(pd.Timestamp(value))
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    return [for_json(each) for each in value] if np.iterable(value) else str(value)
