"""What headers say, in the major European languages. They are hints: a column's contents must agree."""

import re
from collections.abc import Sequence

from jaxdiff.data.numbers import plain


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


UNITS = {
    "year": word_set(
        "year years yr yrs jahr jahre año años ano anos anno anni année annee années an jaar år rok vuosi "
        "év год έτος yıl fy 年 年份 年度 연도"
    ),
    "half": word_set("half semester semestre halbjahr"),
    "quarter": word_set(
        "quarter quarters qtr quartal trimestre trim kwartaal kvartal kwartał čtvrtletí neljännes negyedév "
        "квартал τρίμηνο"
    ),
    "month": word_set(
        "month months mon mo monat monate mes meses mês mois mese mesi maand månad måned miesiąc měsíc "
        "kuukausi hónap месяц μήνας 月 月份 월"
    ),
    "week": word_set(
        "week weeks wk woche kw semana semaine settimana vecka uge uke tydzień týden viikko неделя"
    ),
    "day": word_set("day days tag tage día dia días jour jours giorno dag dzień den päivä день"),
    "hour": word_set("hour hours hr hrs stunde stunden hora horas heure heures ora ore uur"),
}
TIME = frozenset().union(*UNITS.values()) - {"an", "den", "mo", "mon", "ore", "tag", "half"} | word_set(
    "date time timestamp period t ds datum fecha data dato zeit tiempo temps tempo periodo période age "
    "minutes seconds step yyyy yyyymm yyyymmdd дата 日期 时间 時間 日付 年月 날짜"
)
SERIES = word_set(
    "series country geo entity market region product brand name id firm company operator service technology "
    "store shop sku code generation land país pays paese produkt producto produit"
)
MEASURE = word_set(
    "users sales units revenue price cost subscribers customers value adopters adoptions active new "
    "cumulative total count downloads spend advertising profit share growth churn signups visits population "
    "amount"
)
TARGET = word_set("y target kpi outcome response")
OUTCOME = word_set(
    "users sales units revenue subscribers subscriptions customers members adopters adoptions downloads "
    "signups installs conversions orders purchases bought sold shipments registrations quantity qty demand "
    "volume mau dau mrr arr actual actuals transactions logos ventas ventes umsatz absatz"
)
# Beside "sales", these make it a plan or a means, and not the result.
NOT_AN_OUTCOME = word_set("target plan planned goal quota forecast reps staff marketing")
DEDUCTION = word_set("tax vat churned lost cancelled canceled refunded returned")
RECORD = word_set(
    "customer cust user account client member subscriber visitor order invoice transaction session email"
)
IDENTIFIER = word_set(
    "id uid uuid key no nr num number index idx row unnamed zip postcode phone code fips sku build"
)
COORDINATE = word_set("lat latitude lon long lng longitude")
RUNNING = word_set(
    "cumulative cumulated cum running accumulated lifetime kumuliert acumulado acumuladas cumulé cumulées"
)
ENDING = word_set(
    "end ended ends until cancel cancelled canceled cancellation churn churned closed expired left"
)
# Dates that tell of something else than when a row happened.
OTHER_DATES = ENDING | word_set(
    "filed filing updated published release released reported retrieved downloaded announced birth born dob "
    "due expiry shipped delivered modified last login seen"
)
COHORT_SIZE = word_set("size joined initial acquired")
WHAT_IS_MEASURED = word_set("indicator measure metric parameter variable")
SPENDING = word_set(
    "spend spends spent spending adspend budget outlay expenditure impression impressions gasto"
)
FLOW = SPENDING | word_set(
    "ad ads advertising advertisement marketing media investment tv radio clicks visits emails mailings "
    "calls leads grp grps werbung publicidad publicité paid"
)
EVENT = word_set(
    "promo promos promotion promotions promoted event events holiday holidays campaign discount coupon offer "
    "feature featured display outage strike aktion rabatt"
)
_PRICE = word_set("price prices fee tariff tarif asp msrp rrp preis precio prix prezzo")
_LEVEL = word_set("income gdp stores outlets distribution rating discount rebate awareness cpm cpc cpi")
_STOCK = word_set("stock adstock staff headcount") | RUNNING
TEMPERATURE = word_set("temperature temp celsius fahrenheit temperatur température temperatura")
_OTHER_DRIVERS = word_set("cost costs competitor control regressor weather rain rainfall")
_DATE_PART = re.compile(
    r"(fiscal|calendar|iso)?(day|week|month|quarter)(of)?(week|month|year)?(no|num|number)?|weekday|dow|doy"
)
_PERCENT = word_set("% pct percent percentage share prozent porcentaje pourcentage")
_RATE = word_set(
    "rate ratio index average avg mean median price penetration interest density prevalence arpu capita "
    "aov ctr cvr cpa roas"
)
_COUNT_OF = re.compile(r"(number|num|no|nr)[\W_]+[a-z]+s$")
_JOINED_IDENTIFIER = re.compile(r"(store|zip|post|item|product|order|invoice)(num|no|id|code)")
_PER_HEAD = re.compile(r"\bper(?: ([^\W\d_]+)| ?\d)")
_NOT_A_PART = word_set("price growth change yoy earnings")
TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|insgesamt|totale|totaal|all|合计|合計|总计|итого)\W*")
_SUMMARY = re.compile(r"#|(grand |sub)?(total|sum|summe|average|mean|source|sources|notes?)\b")
# How the rows begin that statistical offices put between a header and its data.
_ANNOTATION = re.compile(
    r"(series |dataset |source dataset |agency |sic )?(codes?|id|cdid|key|mnemonic|type)|(pre)?units?"
    r"|(next )?release( date)?|(important )?notes?|frequency|data type|collection month|no\. obs"
    r"|series (start|end)|last updated?"
)
_CODE = re.compile(r"[A-Z\d_.-]+|[A-Za-z]{0,3}[\d_.-]+")


def words(header: object) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(header))
    return set(re.findall(r"[^\W\d_]+|%", spaced.lower()))


def names_time(header: object) -> bool:
    return bool(words(header) & TIME) and not words(header) & MEASURE


def names_series(header: object) -> bool:
    return bool(words(header) & SERIES) and not words(header) & MEASURE


def names_identifier(header: object) -> bool:
    """As "user_id" and "Order No." do, and "number of users" does not."""
    found = words(header)
    if _COUNT_OF.match(plain(header)):
        return False
    return (
        "id" in found
        or bool(_JOINED_IDENTIFIER.fullmatch(plain(header)))
        or (bool(found & IDENTIFIER) and not found & (MEASURE | RUNNING | {"of"}) and found != {"number"})
    )


def names_date_part(header: object) -> bool:
    """As "dayofyear" and "Week No." do."""
    return bool(_DATE_PART.fullmatch(re.sub(r"[\W_]", "", plain(header))))


def names_amount(header: object) -> bool:
    """Whether it says that the numbers are worth adding up."""
    return bool(words(header) & (OUTCOME | MEASURE | SPENDING | TARGET))


def names_driver(header: object) -> bool:
    return bool(words(header) & (FLOW | EVENT | TEMPERATURE | _LEVEL | _OTHER_DRIVERS))


def unit_in(header: object) -> str | None:
    return next((unit for unit, names in UNITS.items() if words(header) & names), None)


def names_total(label: object) -> bool:
    """As "Grand Total" and "2019 total" do."""
    return bool(TOTAL.fullmatch(plain(label)) or words(label) & {"total", "annual", "ytd"})


def names_summary(label: object) -> bool:
    """Whether a row that begins with this is a total or a footnote."""
    return bool(_SUMMARY.match(plain(label)))


def names_annotation(label: object) -> bool:
    return bool(_ANNOTATION.fullmatch(plain(label).rstrip(":")))


def are_codes(labels: Sequence[object]) -> bool:
    """As "AB1C", "KEN" and "v770001" are, and "Kenya" is not."""
    return sum(bool(_CODE.fullmatch(str(label))) for label in labels) > len(labels) / 2


def names_percentage(text: object) -> bool:
    """Whether it says that values are parts of a hundred, which a rate of growth is not."""
    return bool(words(text) & _PERCENT) and not words(text) & _NOT_A_PART


def names_rate(text: object) -> bool:
    """As "users per 100 people" and "average price" do, and "sales per month" does not."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", str(text)).lower()
    divisors = _PER_HEAD.findall(spaced)
    return bool(words(text) & _RATE) or any(divisor not in TIME for divisor in divisors)


def names_price(header: object) -> bool:
    return bool(words(header) & _PRICE) and not words(header) & (EVENT | {"cut", "off", "change"})


def names_level(header: object) -> bool:
    """As "price", "discount_pct" and "stores" do. They hold for a while, and do not add up over time."""
    found = words(header)
    if names_rate(header) or found & (_STOCK | _PERCENT):
        return True
    return bool(found & (_PRICE | _LEVEL | TEMPERATURE)) and not found & {"spend", "spent", "spending"}


def names_monthly(header: object) -> bool:
    """As "MRR" and "monthly_fee" do."""
    return bool(words(header) & {"mrr", "monthly"}) or {"per", "month"} <= words(header)


def names_yearly(header: object) -> bool:
    """As "ARR" and "annual_fee" do."""
    return bool(words(header) & {"arr", "acv", "annual", "yearly"}) or {"per", "year"} <= words(header)
