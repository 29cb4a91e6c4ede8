"""The names of the months in European languages, in full and cut short."""

_COMMON = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
)
_OTHERS = (
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
    "jänner fevrier marts april maj juni juli augusti september oktober november desember",
    "styczeń luty marzec kwiecień maj czerwiec lipiec sierpień wrzesień październik listopad grudzień",
    "январь февраль март апрель май июнь июль август сентябрь октябрь ноябрь декабрь",
)
_SHORTEST = 3


def _numbered(languages: tuple[str, ...]) -> dict[str, int]:
    return {
        name[:length]: number
        for names in languages
        for number, name in enumerate(names.split(), 1)
        for length in range(_SHORTEST, len(name) + 1)
        if name[:length] != "jui"  # juin or juillet
    }


# Only these count beside a two-digit year, since "Gen 10" and "Set 12" are more often products than months.
COMMON_MONTHS = _numbered(_COMMON) | {"mrz": 3}
MONTH_NUMBERS = _numbered(_OTHERS) | {"mrt": 3, "aout": 8, "decembre": 12, "maerz": 3} | COMMON_MONTHS
