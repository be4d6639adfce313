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
        self.pattern = "|".join(choices)
        fits = re.compile(self.pattern).fullmatch
        # The files of a folder ask about the same few names, thousands of times.
        self._holds = lru_cache(maxsize=256)(lambda name: fits(plain(name)) is not None)

    def __contains__(self, name: str) -> bool:
        return self._holds(name)


_DATE = "dates?|date ?time|time ?stamp|datum|fecha|data|dato|zeitpunkt|zeitstempel|tarih|дата|日期|日付"
_CLOCK = "time|zeit|uhrzeit|heure|hora|ora|tijd|tid|hh ?mm( ?ss)?|время|时间"
DATE = Vocabulary(
    f"{_DATE}|{_CLOCK}|day|month|monat|mois|mes|period|yyyy ?mm( ?dd)?( ?hh)?( ?mm)?|dd ?mm ?yyyy|mm ?(dd ?)?yyyy"
)
DATE_LIKE = Vocabulary(within=f"{_DATE.replace('|data|', '|')}|time|serial|epoch|year ?month")
CLOCK = Vocabulary(_CLOCK, within="time")
BOOKKEEPING = Vocabulary(
    within="modified|updated?|created|retrieved|downloaded|exported|approved|issued|revised|printed|published|generated"
)
YEAR = Vocabulary(
    "years?|year nu|yr|yyyy|yy|y|jahr|annee|an|ano|anio|anno|jaar|ar|rok|год|年|年份|년|연도|calendar year"
)
_WATER = "water|wat|w|hyd|hydr|h[iy]drol?o?\\w*|idrologico|wasser(wirtschafts)?|abfluss|runoff|vatten|vann"
WATER_YEAR = Vocabulary(
    f"wy|hy|(\\w+ )?({_WATER}) ?(year|yr|jahr|jaar|ar)( nu| end(ing)?| start(ing)?| beginning)?|"
    f"(year|annee|ano|anno|rok) ({_WATER})|水文年度?|гидрологическии год"
)
WATER_MONTH = Vocabulary(f"({_WATER}) ?(month|monat)|(month|mois|mes|miesiac) ({_WATER})|month of (the )?water year")
MONTH = Vocabulary(
    "month( nu)?|mnth|mon|mth|mo|mm|m|monat|mois|mes|mese|maand|miesiac( kalendarzowy)?|месяц|月|月份|월|"
    "calendar month|kalendermonat"
)
DAY = Vocabulary("day( nu)?|dy|dd|da|d|date|tag|jour|dia|giorno|dag|dzien|день|日|일|day of month")
DAY_OF_YEAR = Vocabulary("dow?y|jday|yday|day ?of ?(water ?)?year|julian( ?day)?")
HOUR = Vocabulary("hours?|hr|hh|stunde|heure|hora|ora|uur")
HOUR_LABEL = Vocabulary("hours?|hrs?|hh?|he|hourly|uhr|std|stunde|heures?|horas?|or[ae]|uur|kl|godz|час|ч|时|時|点|시")
DEKAD = Vocabulary("de[ck]ad[ae]?s?( no| nr| number)?|dek|ten ?days?( period)?|decendio|декада|旬")
HALF_MONTH = Vocabulary("half( ?month)?|fortnight|quincena|quinzena|quinzaine")
QUARTER = Vocabulary("quarter|qtr|quartal|trimestre")
PART_OF_MONTH = Vocabulary(f"{DEKAD.pattern}|{HALF_MONTH.pattern}")
PART = Vocabulary("|".join(part.pattern for part in (MONTH, DAY, HOUR_LABEL, PART_OF_MONTH, QUARTER)) + "|ending")
MINUTE = Vocabulary("minutes?|min|mi|mn|mm( 2)?|minuto")
SECOND = Vocabulary("seconds?|sec|ss")
ZONE = Vocabulary("tz( cd)?|time ?zone( cd| code)?|zone|utc offset|zeitzone")

_PLACE = "site|stations?|stn|sta|gauge|gage|basin|catchment|river|location|monitoring location|messstellen?|estacion"
_NUMBER = "id|no|nr|num|number|nummer|code|cd|name|ref|reference|identifier"
STATION = Vocabulary(
    f"(usgs )?({_PLACE}) ?({_NUMBER})?|id|staid|series|unique id|grdc no|"
    f"(usgs|hru|({_PLACE}) ({_PLACE})) ?({_NUMBER})|({_NUMBER}|codigo|cod) (de )?({_PLACE})( hydro)?|"
    "estacao ?(codigo)?"
)
NO_PART = Vocabulary(STATION.pattern, within="members?|ens|ensemble|run|sim|model|scenario|well|sensor|lag|lead|column")
PARAMETER = Vocabulary(
    "(param|parameter|parm|variable|statistic|stat|element)( ?(id|code|cd|name))?|measure(ment)?|"
    "(parameter )?parametre|parametro|sensor (number|type)|grandeur( hydro)?( elab)?"
)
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
    "nivel|vazao|cota|portata|livello|afvoer|debiet|waterstand|vannf[oø]ring|vannstand|vattenforing|vattenstand|"
    "virtaama|vizhozam|przepływ|prutok|расход|уровень|流量|水位",
)
RAIN = Vocabulary(
    "(p|pr|pp|ppt|rr|rr ?1|rrr|rsk|rs|r1|rd|tp|mtpr|pcp|prec|ptot|prate|p0?1[im]|(rre|rka)150[dh]0|rhires ?d)"
    "( (mm|in|inch|inches|cm|m|obs|sum|tot|total|mean|day|daily|d))*",
    within="prcp|precip\\w*|prectot\\w*|apcp|pcpn|rain\\w*|niederschlag\\w*|regen|pluie|pluviometrie|lluvia|chuva|"
    "pioggia|neerslag|nedb[oø]r|nederbord\\w*|sademaara|opad|srazky|csapadek|осадки|降水量?|降雨量?|雨量|강수량|00045",
)
NOT_A_DEPTH_OF_RAIN = Vocabulary(
    within="(precip)?(prob\\w*|cover|type)|max(imum)?|(?<!\\d )min(imum)?|"
    "chance|anomaly|std|sd|range|days|hours|duration|period|intensity|precipitable|coverage|form|"
    "fraction|attributes|count|normal|error"
)
TEMPERATURE = Vocabulary(
    "(t|ta|tas|tg|tm|tmk|t ?2 ?m|2t|tair|t ?(mean|avg|ave|moy|med)|(t|tas|temp|t2m) ?(max|min)|t[nx]k?|tmm[nx]|m[nx]2t|"
    "(max|min) ?tp|tmp[cf]?|tt tu|tre200[dh][0nxs]|tabs ?d)( (c|f|k|deg ?[cf]|air|mean))*",
    within="(air|luft|max|min|mean|avg)?temp|(luft|lucht)?temperat\\w*|tmean|tavg|tmax|tmin|температура|气温|気温|기온|"
    "00020|00021",
)
NOT_OF_THE_AIR = Vocabulary(
    within="water|wasser\\w*|eau|agua|stream|river|lake|sea|00010|soil|sol|boden\\w*|ground|grass|road|skin|snow|"
    "(?<!near )surface(?! air)|dew\\w*|dp|wet ?bulb|apparent|feels?|feelslike|chill|gefuhlte|ressentie|radiant|"
    "potential|virtual|battery|panel|logger|internal|\\d+ ?h ?pa|(80|1[0-9]0|200) ?m|anomaly|std|sd|range|days|hours|"
    "attributes|count|normal|error"
)
HIGHEST = Vocabulary("txk?|tmmx|mx2t|maxtp|tre200dx", within="(t|tas|temp)?max(imum|imale?|ima|temp)?|high(est)?")
LOWEST = Vocabulary("tnk?|tmmn|mn2t|mintp|tre200dn", within="(t|tas|temp)?min(imum|imale?|ima|temp)?|low(est)?")
WEATHER = Vocabulary(
    f"pe|pet|et|rh|{RAIN.pattern}|{TEMPERATURE.pattern}",
    within="evap\\w*|snow\\w*|showers|swe|pressure|humidity|wind|radiation|battery|dayl|srad|vp|00010|"
    "freezing|soil|cloud ?cover|sunshine|visibility|dew ?point|boundary layer|geopotential",
)
STAGE = re.compile(
    r"stage|level|height|gau?ge ?ht|elevation|pegel|wasserstand|niveau|hauteur|nivel|cota|"
    r"livello|waterstand|vannstand|vattenstand|уровень|水位|00065|^(h|w|wl)\b",
    re.IGNORECASE,
)
VALUE = Vocabulary("values?|val|obs|observed|result|resultat obs( elab)?|wert|messwert|(value )?valeur|valore?|waarde")
SUMMARY = Vocabulary(within="total|totals|sum|summe|mean|average|avg|mittel|moyenne|median|max|maximum|min|minimum")

_MONTH_NAMES = (
    "january januar janner janvier enero janeiro gennaio januari styczen ocak январь",
    "february februar fevrier febrero fevereiro febbraio februari luty subat февраль",
    "march marz maerz mrz mars marzo marco maart mrt marzec maret март",
    "april avril abril aprile kwiecien nisan апрель",
    "may mai mayo maio maggio mei maj mayis маи мая",
    "june juni juin junio junho giugno czerwiec haziran июнь",
    "july juli juillet julio julho luglio lipiec temmuz июль",
    "august aout agosto augustus augusti sierpien agustos agustus август",
    "september septembre septiembre setembro settembre wrzesien eylul сентябрь",
    "october oktober octobre octubre outubro ottobre pazdziernik ekim октябрь",
    "november novembre noviembre novembro listopad kasim ноябрь",
    "december dezember decembre diciembre dezembro dicembre desember grudzien aralik декабрь",
)


@lru_cache(maxsize=1024)
def month_number(word: str) -> int:
    """1 to 12 for a month's name or its first three or more letters, and -1 for any other word."""
    start = plain(word).replace("\u0131", "i")
    found = [n for n, names in enumerate(_MONTH_NAMES, 1) if any(name.startswith(start) for name in names.split())]
    return found[0] if len(found) == 1 and len(start) >= 3 else -1


def names_time(name: str) -> bool:
    """Whether a header cell announces dates."""
    brief = sum(not word.isdigit() for word in plain(name).split()) <= 4
    return name in DATE or name in YEAR or name in WATER_YEAR or (name in DATE_LIKE and brief)


_MEASURE = r"(?:[mck]?m|ft|feet|in|inch(?:es)?|[mg]?l|[mck]g|w|mj|[hk]?pa|mbar|us)(?:\^?[23²³])?"
_UNIT = re.compile(
    rf"[(\[].*[)\]]|cfs|cms|cumecs?|%|cubic .*|m ?a[hos][dl]|(?:(?:0[.,]1|1/10|tenths(?: of)?(?: an?)?) ?)?"
    rf"(?:{_MEASURE}(?:\s?[/ ]\s?(?:s|sec|d|day|h|hr|hour|month|yr|{_MEASURE})(?:(?:\^|\*\*)?-[123])?)*|"
    r"(?:°|º|deg(?:rees?)?[ _]?)?(?:[cfk]|celsius|fahrenheit|kelvin)|(?:milli)?met(?:er|re)s?)",
    re.IGNORECASE,
)


def is_unit(text: str) -> bool:
    """Whether a cell or the text in a name's brackets is a unit, such as `m3/s` or `0.1 mm`."""
    return len(text) < 50 and _UNIT.fullmatch(text) is not None
