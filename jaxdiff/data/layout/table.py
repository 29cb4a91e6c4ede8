"""`Table`: cells under the names of their columns."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from jaxdiff.data.tidy.numbers import plain
from jaxdiff.errors import unknown


@dataclass(frozen=True, eq=False)
class Table:
    frame: pd.DataFrame  # indexed by the sheet's row numbers
    title: str = ""  # any text above the header
    usual_decimal: str | None = "."  # the mark that is usual for the source's form, if any is
    headings: Mapping[Hashable, list[str]] = field(default_factory=dict)  # all that stands above a column
    letters: Mapping[str, Hashable] = field(default_factory=dict)  # the column at each letter of the sheet

    def column_named(self, name: Hashable) -> Hashable:
        """The column that the user means: by its name in any case, its other headings, or its letter."""
        columns = self.frame.columns
        if name in columns:
            return name
        by_name = [column for column in columns if plain(column) == plain(name)]
        by_heading = [column for column, texts in self.headings.items() if plain(name) in map(plain, texts)]
        by_letter = [column for letter, column in self.letters.items() if letter == name]
        matches = by_name or by_heading or by_letter
        if len(matches) != 1:
            raise unknown("column", name, columns)
        return matches[0]

    def heading(self, column: Hashable) -> str:
        return " ".join(dict.fromkeys([str(column), *self.headings.get(column, ())]))
