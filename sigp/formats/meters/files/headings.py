"""What the headings of a meter's export mean: units, directions and the roles of columns."""

import re
import unicodedata
from typing import NamedTuple

from sigp.formats.meters.files.records import Flow

UNITS = "W, kW, MW, Wh, kWh or MWh"

_UNIT = re.compile(
    r"(?<![a-z/])(?<!per )(?<!/ )([km]?)[ _]?(w|var)[ .\u00b7]?(h?)(?![a-z])(?! ?/ ?(?:m\W?[2\u00b2]|kw))"
)
_OTHER_UNIT = re.compile(
    r"[(\[] ?(k?v|a|k?vah?|hz|%|.?c|w/m.*|m/s|m.|therms?) ?[)\]]|[$\u20ac\u00a3]|cost|price|irradia|\bgas\b"
)
_FLOWS: dict[Flow, str] = {
    "net": r"net",
    "export": r"export\w*|received|reverse|feed ?in|fed|injec\w+|returned|to grid|surplus|\w*einspeisung|teruglevering|"
    r"vertida|excedentes?|capacitive|leading|2 (8|9|29) \d|b\d",
    "import": r"import\w*|delivered|forward|consum\w+|usage|load|general|from grid|purchased|offtake|"
    r"\w*bezug|verbrauch|afname|verbruik|consommation|inductive|lagging|1 (8|9|29) \d|e\d",
    "solar": r"solar|pv|generat\w+|produc\w+|yield|erzeugung|ertrag",
}
_USE = re.compile(r"\b(consum\w+|load|usage|verbrauch|verbruik|consommation)\b")
_ROLES = {
    "meter": r"(meter|device|customer|site|household|inverter|service point|usage point|metering point)"
    r" ?(id|no|nr|number|name|serial( number)?)?|(nmi|mpan|mprn|ean|cups|pod|prm|icp)( code| id| number)?"
    r"|esiid|lclid|z(\u00e4|ae)hl(punkt\w*|ernummer)|serial( number)?|id|bus",
    "channel": r"(channel|direction|register|flow|obis|(nmi )?suffix|quantity type)( id| code| name| direction)?"
    r"|((read|reading|energy|measurement) )?type|consumption category",
    "tariff": r"(tariff|rate|tou)( name| code| type| period)?",
    "unit": r"units?|uom|unit of measure(ment)?|(usage|energy) units?|einheit|eenheid|unit\u00e9|unidad",
    "year": r"year",
    "month": r"month",
    "day": r"day",
    "hour": r"hour( ending| beginning)?|hora|stunde|heure|uur",
    "minute": r"minute",
}
_TIME = re.compile(
    r"\b(date|time|datetime|timestamp|day|start|end|from|to|epoch|datum|zeit\w*|uhrzeit|fecha|horodat\w+)\b"
)
_END = re.compile(r"\b(end|ending|to|until|stop|bis|ende|tot|fin)\b")
_TARIFF = re.compile(
    r"\b(t ?\d|tariff? ?\w+|rate ?\d|[hn]t|(off ?)?peak(?! (demand|power))|"
    r"shoulder|day|night|dag|nacht|high|low|controlled|[12] 8 [1-9]|[eb]\d)\b"
)
_VALUE = re.compile(r"\b(value|volume|reading|read|quantity|power|energy|demand|output|p|wert)\b")


class Unit(NamedTuple):
    """The factor to kW, kWh, kvar or kvarh, and which of them it is."""

    factor: float
    energy: bool | None
    reactive: bool


def words(heading: str) -> str:
    """In lower case, with single spaces between words: "StartDate_UTC" gives "start date utc"."""
    heading = unicodedata.normalize("NFKC", heading)
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", heading).casefold()))


def find_unit(heading: str) -> Unit | None:
    """The unit of power or energy that it names. W/m2 and a price per kWh are none."""
    short = re.sub(r"kilo-?watt[ -]?hours?", "kwh", unicodedata.normalize("NFKC", heading).casefold())
    if is_other_quantity(heading) or not (found := _UNIT.findall(short)):
        return None
    prefix, base, hours = found[-1]
    return Unit({"": 1e-3, "k": 1.0, "m": 1e3}[prefix], bool(hours), base == "var")


def without_unit(heading: str) -> str:
    """ "M-1 (kWh)" gives "M-1"."""
    return re.sub(r"(?i)[\s_:(\[]+[km]?(w|var)h?[)\]]?$|^[km]?(w|var)h?[\s_:]+", "", heading)


def is_other_quantity(heading: str) -> bool:
    """Whether it is plainly a voltage, a cost or the like."""
    return bool(_OTHER_UNIT.search(heading.casefold()))


def find_flow(heading: str) -> Flow | None:
    """The direction that it names, seen from the customer."""
    if signed := re.search(r"(?<!\w)(?:[APQR]([+-])(?!\w)|([+-])[APQR](?!\w))", heading):
        return "import" if "+" in signed.groups() else "export"
    return next((flow for flow, pattern in _FLOWS.items() if re.search(rf"\b({pattern})\b", words(heading))), None)


def is_direction(name: str) -> bool:
    """Whether it is a direction, and no more."""
    return any(re.fullmatch(pattern, words(name)) for pattern in _FLOWS.values())


def find_role(heading: str) -> str | None:
    """What a column that holds no readings is for."""
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, words(heading))), None)


def names_time(heading: str) -> bool:
    return bool(_TIME.search(words(heading))) and not find_unit(heading)


def names_end(heading: str) -> bool:
    return bool(_END.search(words(heading)))


def names_utc(heading: str) -> bool:
    """Plain UTC, without an offset."""
    return "utc" in words(heading).split() and not re.search(r"(?i)utc ?[+\-\u2212/]", heading)


def names_edit(heading: str) -> bool:
    """Whether its times say when a row was written, and not when it was measured."""
    return bool(re.search(r"\b(revision|revised|updated?|modified|created|inserted)\b", words(heading)))


def names_tariff(heading: str) -> bool:
    return bool(_TARIFF.search(words(heading)))


def tariff_of(heading: str) -> str:
    """What sets a channel apart from others of its flow, however a file spells the unit and the direction."""
    bare = words(without_unit(heading))
    return " ".join(it for it in bare.split() if names_tariff(it) or not find_flow(it)) or bare


def names_use(heading: str) -> bool:
    """Whether it may be all that is used on site, and not only what comes from the grid."""
    return bool(_USE.search(words(heading))) and find_flow(heading) == "import" and "grid" not in words(heading)


def names_limit(heading: str) -> bool:
    """Whether it is a rating, a contract or an extreme."""
    limits = r"(max|min)(imum)?(?<!\d min)|peak (demand|power)|subscribed|contract\w*|rat(ed|ing)|capacity|limit"
    return bool(re.search(rf"\b({limits})\b", words(heading)))


def names_aside(heading: str) -> bool:
    """Whether it can be left out without a warning, if it has no unit of power or energy."""
    asides = r"quality|status|estimat\w+|flag|notes?|remarks?|comments?|temp\w*|volt\w*|factor|account|id|weekday"
    return bool(re.search(rf"\b({asides})\b", words(heading)))


def names_multiplier(heading: str) -> bool:
    return bool(re.search(r"\b(multiplier|[cvp]t ratio|meter constant|wandlerfaktor)\b", words(heading)))


def names_value(heading: str) -> bool:
    return bool(_VALUE.search(words(heading)) or find_flow(heading)) and not is_other_quantity(heading)
