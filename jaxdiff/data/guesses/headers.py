"""What headers say, in the major European languages. They are hints: a column's contents must agree."""

from jaxdiff.data.tidy.columns import words


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


UNITS = {
    "year": _set(
        "year years yr yrs jahr jahre año años ano anos anno anni année annee années an jaar år rok vuosi "
        "év год έτος yıl"
    ),
    "half": _set("half semester semestre halbjahr"),
    "quarter": _set(
        "quarter quarters qtr quartal trimestre trim kwartaal kvartal kwartał čtvrtletí neljännes negyedév "
        "квартал τρίμηνο"
    ),
    "month": _set(
        "month months mon mo monat monate mes meses mês mois mese mesi maand månad måned miesiąc měsíc "
        "kuukausi hónap месяц μήνας"
    ),
    "week": _set("week weeks wk woche kw semana semaine settimana vecka uge uke tydzień týden viikko неделя"),
    "day": _set("day days tag tage día dia días jour jours giorno dag dzień den päivä день"),
    "hour": _set("hour hours hr hrs stunde stunden hora horas heure heures ora ore uur"),
}
TIME = frozenset().union(*UNITS.values()) - {"an", "den", "mo", "mon", "ore", "tag", "half"} | _set(
    "date time timestamp period t ds datum fecha data dato zeit tiempo temps tempo periodo période age "
    "minutes seconds step дата"
)
SERIES = _set(
    "series country geo entity market region product brand name id firm company operator service technology "
    "store shop code generation land país pays paese produkt producto produit"
)
MEASURE = _set(
    "users sales units revenue price cost subscribers customers value adopters adoptions active new "
    "cumulative total count downloads spend advertising profit share growth churn signups visits population "
    "amount"
)
IDENTIFIER = _set("id uid uuid key no nr num number index idx row unnamed zip postcode phone code fips")
COORDINATE = _set("lat latitude lon long lng longitude")
CAP = _set("cap capacity")
WHAT_IS_MEASURED = _set("indicator measure metric parameter variable")


def names_time(header: object) -> bool:
    return bool(words(header) & TIME) and not words(header) & MEASURE


def names_series(header: object) -> bool:
    return bool(words(header) & SERIES) and not words(header) & MEASURE


def names_identifier(header: object) -> bool:
    """As "user_id" and "Order No." do, and "number of users" does not."""
    found = words(header)
    return "id" in found or (
        bool(found & IDENTIFIER) and not found & (MEASURE | {"of"}) and found != {"number"}
    )


def unit_in(header: object) -> str | None:
    return next((unit for unit, names in UNITS.items() if words(header) & names), None)
