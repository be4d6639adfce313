"""What the names of columns and months mean, in the languages that gauge files commonly use."""

import re
import unicodedata
from functools import lru_cache


@lru_cache(maxsize=8192)
def plain(name: str) -> str:
    """Lower-case words without accents, punctuation or a bracketed unit: 'Débit_moyen (l/s)' gives 'debit moyen'."""
    bare = re.sub(r"\([^()]*\)|\[[^\[\]]*\]", " ", name[:200]).strip() or name[:200]
    bare = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", bare)
    letters = "".join(c for c in unicodedata.normalize("NFKD", bare.casefold()) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFC", letters)))


class Vocabulary:
    """`name in vocabulary` if the plain name is one of `whole`, or holds one of `within` as a word."""

    def __init__(self, whole: str = "", within: str = "") -> None:
        choices = [whole] if whole else []
        choices += [rf"(?:.* )?(?:{within})(?: .*)?"] if within else []
        self._pattern = re.compile("|".join(choices))

    def __contains__(self, name: str) -> bool:
        return self._pattern.fullmatch(plain(name)) is not None


_DATE = "dates?|date ?time|time ?stamp|datum|fecha|data|dato|zeitpunkt|zeitstempel|tarih|дата|日期|日付"
_CLOCK = "time|zeit|uhrzeit|heure|hora|ora|tijd|tid|hh ?mm( ?ss)?|время|时间"
DATE = Vocabulary(
    f"{_DATE}|{_CLOCK}|day|month|monat|mois|mes|period|yyyy ?mm( ?dd)?( ?hh)?( ?mm)?|dd ?mm ?yyyy|mm ?dd ?yyyy"
)
DATE_LIKE = Vocabulary(within=f"{_DATE.replace('|data|', '|')}|time|serial|epoch|year ?month")
CLOCK = Vocabulary(_CLOCK, within="time")
BOOKKEEPING = Vocabulary(within="modified|updated?|created|retrieved|downloaded|exported|approved|issued|revised")
YEAR = Vocabulary("years?|year nu|yr|yyyy|yy|y|jahr|annee|an|ano|anio|anno|jaar|ar|rok|год|年|calendar year")
WATER_YEAR = Vocabulary("wy|(water|hydro|hydrologic|hydrological) ?(year|yr)")
MONTH = Vocabulary("month( nu)?|mnth|mon|mth|mo|mm|m|monat|mois|mes|mese|maand|miesiac|месяц|月")
DAY = Vocabulary("day( nu)?|dy|dd|da|d|date|tag|jour|dia|giorno|dag|dzien|день|日|day of month")
DAY_OF_YEAR = Vocabulary("doy|jday|yday|day ?of ?year|julian( ?day)?")
HOUR = Vocabulary("hours?|hr|hh|stunde|heure|hora|ora|uur")
MINUTE = Vocabulary("minutes?|min|mi|mn|mm( 2)?|minuto")
SECOND = Vocabulary("seconds?|sec|ss")
ZONE = Vocabulary("tz( cd)?|time ?zone( cd| code)?|zone|utc offset|zeitzone")

_PLACE = "site|stations?|stn|sta|gauge|gage|basin|catchment|river|location|monitoring location|messstellen?|estacion"
_NUMBER = "id|no|nr|num|number|code|cd|name|ref|reference|identifier"
STATION = Vocabulary(
    f"(usgs )?({_PLACE}) ?({_NUMBER})?|id|staid|series|unique id|grdc no|"
    "code (station|site)( hydro)?|estacao ?(codigo)?"
)
PARAMETER = Vocabulary("(param|parameter|parm|variable|statistic|stat|element)( ?(id|code|cd|name))?|measure")
UNIT = Vocabulary("units?( of measure(ment)?)?|uom|einheit|unite|unidad")
CODE = Vocabulary(
    "index|level 0|unnamed \\d+|row|record|no|nr|estimated|provisional|valid|method|methode|continuite|"
    "qn( \\d+)?|week|quarter|season|status|.*(flag|qcode)s?",
    within="cd|flags?|quality|qual|qualitat|qualite|qualifiers?|qualification|qc|qa|qf|code|id|grade|symbol|sym|"
    "approval|status|statut|prufstatus|type|remarks?|comments?",
)
POSITION = Vocabulary(
    "x|y|lat|latitude|lon|long|longitude|easting|northing|altitude|elevation|(drainage |catchment )?area( km2)?"
)

FLOW_OR_STAGE = Vocabulary(
    "(q|h|w)( ?(obs|mean|avg|max|min|cms|cfs|m3 ?s|mm|mm d|mm day|m|cm|vol|spec|\\d+))*|qmj|qm|wl",
    within="(stream ?|river ?|in|out)?flows?\\d*|discharge\\d*|runoff|qobs|cfs|cumecs|m3 ?s|stage\\d*|(water)?level|"
    "(gage|gauge) ?(height|ht)|00060|00065|72137|abfluss|durchfluss|wasserstand|pegel|debit|hauteur|niveau|caudal|"
    "nivel|vazao|cota|portata|livello|afvoer|debiet|waterstand|vannforing|przepływ|prutok|расход|уровень|流量|水位",
)
WEATHER = Vocabulary(
    "p|t|pe|pet|et|pr|pp|ppt|rr|rh|t ?(max|min|mean|avg)",
    within="prcp|precip\\w*|rain\\w*|temp|temperatur\\w*|evap\\w*|snow\\w*|swe|pressure|humidity|wind|radiation|"
    "battery|dayl|srad|vp|niederschlag|pluie|00010|00045",
)
VALUE = Vocabulary("values?|val|obs|observed|result|wert|messwert|valeur|valor")
SUMMARY = Vocabulary(within="total|totals|sum|summe|mean|average|avg|mittel|moyenne|median|max|maximum|min|minimum")

_MONTH_NAMES = (
    "january januar janner janvier enero janeiro gennaio januari",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei maj",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus augusti",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre desember",
)


@lru_cache(maxsize=1024)
def month_number(word: str) -> int:
    """1 to 12 for a month's name or its first three or more letters, and -1 for any other word."""
    start = plain(word)
    found = [n for n, names in enumerate(_MONTH_NAMES, 1) if any(name.startswith(start) for name in names.split())]
    return found[0] if len(found) == 1 and len(start) >= 3 else -1


def names_time(name: str) -> bool:
    """Whether a header cell announces dates."""
    return name in DATE or name in YEAR or name in WATER_YEAR or (name in DATE_LIKE and len(plain(name).split()) <= 4)


_MEASURE = r"(?:[mck]?m|ft|feet|in|inch(?:es)?|[mg]?l|[mck]g|w|mj|[hk]?pa|mbar|us)(?:\^?[23²³])?"
_UNIT = re.compile(
    rf"[(\[].*[)\]]|{_MEASURE}(?:\s?[/ ]\s?(?:s|sec|d|day|h|hr|month|yr|{_MEASURE})(?:\^?-[123])?)*|cfs|cms|cumecs?|%|"
    r"(?:°|º|deg(?:rees?)?[ _]?)?[cfk]|celsius|met(?:er|re)s?|cubic .*|m ?a[hos][dl]",
    re.IGNORECASE,
)


def is_unit(text: str) -> bool:
    return len(text) < 50 and _UNIT.fullmatch(text) is not None
