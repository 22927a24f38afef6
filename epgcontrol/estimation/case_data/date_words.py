"""The words in a written date, in English, German, French, Spanish, Italian, Portuguese and Dutch.

They are in lower case and without accents. pandas knows only the English ones.
"""

_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_WEEKDAYS = (
    "monday montag lundi lunes lunedi segunda maandag",
    "tuesday dienstag mardi martes martedi terca dinsdag",
    "wednesday mittwoch mercredi miercoles mercoledi quarta woensdag",
    "thursday donnerstag jeudi jueves giovedi quinta donderdag",
    "friday freitag vendredi viernes venerdi sexta vrijdag",
    "saturday samstag samedi sabado sabato zaterdag",
    "sunday sonntag dimanche domingo domenica zondag",
)
# As in "1st of March", "1er mars" and "1 de marzo"; the last are Chinese, Japanese and Korean.
_FILLERS = "st nd rd th of at er le de del den feira 年 月 日 년 월 일"


def _abbreviations(names: str, shortest: int) -> set[str]:
    return {name[:length] for name in names.split() for length in range(shortest, len(name) + 1)}


def _month_numbers() -> dict[str, int]:
    numbers: dict[str, int] = {}
    for number, names in enumerate(_MONTHS, start=1):
        numbers |= dict.fromkeys(_abbreviations(names, shortest=3), number)
    del numbers["jui"]  # It starts both juin and juillet.
    return numbers


MONTH_NUMBERS = _month_numbers()
# Words that say nothing about the date.
IDLE_WORDS = _abbreviations(" ".join(_WEEKDAYS), shortest=2) | set(_FILLERS.split())
