"""What a data table's headings say of their columns. This is all of the vocabulary."""

import re
from collections.abc import Iterable

from ofdmfas.io.tables.table import plain_name

CALENDAR = ("year", "season", "quarter", "month", "week", "day", "hour", "minute", "second")
_WORDS = {
    "user": r"(user|ue|name|sensor|node|device|client|worker|agent|station)"
    r"(id|name|index|no|number)?|id",
    "subject": r"sample|subject|participant|voter|site|specimen",
    "serial": r"(serial|mote|meter|home|house|household|location|site|room|patient|subject|"
    r"customer|account)(id|no|nr|num|number)|serial|sn|mote|location|imei|mac|eui|deveui|uid|uuid|"
    r"barcode|zip|postcode",
    "index": r"index|idx|no|nr|(row|record|obs)(names?|id|no|num|number)?|unnamed0\d?",
    "time": r"(unix|utc|local|epoch|posix)?(date|time|datetime|timestamp|ts|datum|zeit|zeitstempel)"
    r"(utc|local|unix|epoch)?(s|ms|us|ns|sec|seconds|min|h)?|epoch|unix|"
    r"(created|recorded|measured)(at)?",
    "remark": r"(remark|comment|note)s?|status",
    "counter": r"t|step|round|tick|slot|period",  # as often values as times
    **{unit: unit for unit in CALENDAR},
    "year": r"year|yr|yyyy|jahr",
    "month": r"month|mo|monat",
    "day": r"day|dy|doy|dayof(year|month)",
    "hour": r"hour|stunde",
}
_QUANTITIES = re.compile(
    r"t|temp\w*|rh|ah|hum\w*|p|press\w*|pm|co|no|nox|o|so|voc|tvoc|light|lux|volt\w*|current|power|"
    r"energy|wind\w*|speed|rain\w*|level|flow|batt\w*|rssi|snr|lat\w*|lon\w*|alt\w*|load|price"
)


def meaning(heading: str) -> str:
    """One of the keys of ``_WORDS``, or nothing."""
    name, words = plain_name(heading), re.findall(r"[A-Z]?[a-z]+|[A-Z]+", heading)
    serial = len(words) > 1 and words[-1].lower() in ("id", "serial", "sn")
    return next((k for k, word in _WORDS.items() if re.fullmatch(word, name)), "serial" * serial)


def are_users(headings: Iterable[str]) -> bool:
    return {bool(re.fullmatch(r"user\d+", plain_name(heading))) for heading in headings} == {True}


def are_unlike(headings: Iterable[str]) -> bool:
    """Whether they name things that cannot be added up, such as temperature and CO."""
    quantities, units = set(), set()
    for heading in headings:
        words = re.findall(r"[^\W\d_]+", heading.casefold())
        quantities |= {*[*filter(_QUANTITIES.fullmatch, words)][:1]}
        units |= {*re.findall(r"[(\[](.*)[)\]]\s*$", heading)}
    return len(quantities) > 1 or len(units) > 1
