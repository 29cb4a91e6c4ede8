"""`read_cohorts`: `read`, with the columns of cohorts under their own names."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from jaxdiff.data.cohorts.container import Cohorts
from jaxdiff.data.container import Data
from jaxdiff.data.reading import Source, read
from jaxdiff.errors import JaxdiffError


def read_cohorts(
    source: Source | Data,
    *,
    start: Hashable | None = None,
    end: Hashable | None = None,
    every: str | None = None,
    by: Hashable | Sequence[Hashable] | None = None,
    cohort: Hashable | None = None,
    age: Hashable | None = None,
    value: Hashable | Sequence[Hashable] | None = None,
    size: float | Hashable | Mapping[Hashable, float] | None = None,
    until: Any = None,
    amount: Hashable | None = None,
    since: Any = None,
    tenure: Hashable | None = None,
    churned: Hashable | None = None,
    customer: Hashable | None = None,
    time: Hashable | Sequence[Hashable] | None = None,
    **options: Any,
) -> Cohorts:
    """Read subscriptions, orders or a table of cohorts by age. Whatever is not given is inferred.

    Args:
        source: What `read` takes.
        start: In a list, the column of the dates on which customers joined.
        end: In a list, the column of the dates on which they left. It is empty for those still active.
        every: In a list, the length of a period, from "day" to "year".
        by: The column or columns that name the segments.
        cohort: In a table, the column that says when each cohort joined.
        age: In a table, the column of periods since joining, or of dates.
        value: In a table, the column of customers who remain, as counts or percentages; or several.
        size: How many joined each cohort: a column, a number, or a mapping by segment.
        until: The last time to read, such as the day on which the file was made.
        amount: The column of each subscription's recurring amount for one period, or "(none)". With
            `customer`, of each change in that amount, as in a log of MRR movements.
        since: In a list, the date from which leavers were recorded. Earlier customers enter late.
        tenure: In a snapshot with no dates, the column of periods that each customer has stayed.
        churned: In a snapshot, the column that says whether each has left.
        customer: In a log of orders or visits, the column that names the customer. A cohort is the period of
            a customer's first row, and a customer is active in each period with a row.
        time: In such a log, the column of dates.
        **options: Keywords of `read` that say how the file is written, such as `sheet`, `dates` and `where`.

    Returns:
        `Cohorts`, which `forecast`, `customer_equity` and the estimators take.

    Examples:
        >>> table = pd.DataFrame({"year": [0, 1, 2, 3], "customers": [1000, 631, 468, 382]})
        >>> list(jd.read_cohorts(table).to_frame())
        ['series', 'cohort', 'age', 'active']
    """
    is_list = start is not None or end is not None
    if is_list and (cohort is not None or age is not None):
        raise JaxdiffError("start and end are a list's columns, and cohort and age a table's. Give one pair.")
    if isinstance(source, Data):
        by = by or "series"
        source = source.to_frame()
    keywords: dict[str, Any] = {
        "cohorts": True,
        "every": every,
        "by": by,
        "value": value,
        "size": size,
        "end": until,
        "count": is_list or None,
        "amount": amount,
        "since": since,
        "tenure": tenure,
        "churned": churned,
        "customer": customer,
        "time": time,
    }
    if is_list or cohort is not None or age is not None:
        keywords["time"] = [start, end] if is_list else [cohort, age]
    given = {name: each for name, each in keywords.items() if each is not None}
    data = read(source, **options | given)
    assert isinstance(data, Cohorts)
    return data
