"""What the name of a column says about its role."""

import re
import unicodedata


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_IDENTIFIER = _set("id no nr num number name code tag label serial sn n s key ref identifier nummer")
COUNTERS = _set("id no nr num number n s nummer 编号")
_THING = _set(
    "unit asset machine device equipment component item part specimen sample engine motor pump bearing "
    "battery cell tool laser turbine vehicle wheel pipe capacitor module sensor system dut subject series "
    "einheit gerät geraet anlage maschine bauteil prüfling probe seriennummer unité équipement appareil "
    "unidad equipo unità"
)
COUNTS = _set(
    "cycle cycles kilocycles megacycles rev revs revolutions km miles mileage odometer distance landings "
    "zyklus zyklen ciclo ciclos"
)
DATES = _set("date datetime datum fecha")
_TIME = (COUNTS | DATES) | _set(
    "time timestamp age hour hours hrs day days week weeks month months year years minutes seconds elapsed "
    "runtime epoch zeit uhrzeit zeitstempel stunden betriebsstunden laufzeit tage temps heure heures jours "
    "tiempo hora horas tempo"
)
_VALUE = _set(
    "value reading measurement wear degradation damage level thickness depth crack capacity vibration "
    "amplitude rms health soh loss increase resistance signal indicator wert messwert verschleiss "
    "valeur mesure usure valor desgaste valore usura"
)
_CONSTANT = _set("threshold limit install installed installation commissioned commissioning grenzwert seuil")
_REMARK = _set(
    "comment comments note notes remark remarks status quality flag operator inspector technician "
    "description uom index row unnamed kommentar bemerkung commentaire"
)
_QUANTITY = _set(
    "parameter param field measure measurement measurand metric variable quantity characteristic analyte "
    "property uom messgröße messgrösse kenngröße grandeur"
)
_SERIES = _set("channel sensor signal position location point axis side phase table type")
_REPLICATE = _set("replicate replication rep repeat repetition trial run")
_PERSON = _set("operator inspector technician user")
_FLAG = _set("status state flag quality qc error fault")
_QUALITY = {"good": "good valid validity", "bad": "bad invalid questionable", "quality": "quality"}
_LETTERS = {"t": "time", "ts": "time", "h": "time", "y": "value", "val": "value"}
# Chinese has no spaces, so its words are looked for inside the name.
_CHINESE = {
    "other": "阈值|安装|备注",
    "time": "时间|日期|小时|循环|周期|天数",
    "value": "值|磨损|退化|容量|振动|读数|电流",
    "unit": "设备|编号|单元|样本|序列号|部件",
}
STAGE = r"(?i)^\s*as[ _-]?(found|left)\s*$"
MEASURES = _set(
    "mm um µm μm nm cm km in inch mil mils % pct ppm °c degc °f mm/s m/s m/s2 ma mv v ah mah ohm "
    "bar kpa mpa psi hz rpm db kg mg"
)


def bare(name: str) -> str:
    """A name in lower case without its unit of measure: "wear" for "Wear (mm)" or "Wear / mm"."""
    return " ".join(words(name))


def words(name: str) -> list[str]:
    """The words and numbers of a name: ["asset", "id"] for "AssetID"."""
    name = unicodedata.normalize("NFKC", name[:200]).replace("S/N", "SN")
    name = re.sub(r"\(.*?\)|\[.*?\]|/.*| per .*", " ", name) if name[:1] not in "([" else name
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def role_of(name: str) -> str | None:
    """One of "unit", "time", "value", "other" (surely none of them) and None (it does not say)."""
    found = set(words(name))
    if not found or found & (_CONSTANT | _REMARK) or quality_meaning(name):
        return "other"
    for role, parts in _CHINESE.items():
        if re.search(parts, name):
            return role
    if found & _TIME:
        return "time"
    if found & _VALUE:
        return "other" if found & _set("id no number unit units") else "value"
    if found <= _THING | _IDENTIFIER or (found & {"id", "serial"} and not any(map(str.isdigit, found))):
        return "unit"
    return _LETTERS.get(bare(name))


def quality_meaning(name: str) -> str | None:
    """For a flag on the reading: "good" or "bad" if true means that, or "quality" if the cells say which."""
    found = set(words(name)) - _set("is data value reading signal flag code opc status")
    meanings = (meaning for meaning, own in _QUALITY.items() if len(found) == 1 and found <= _set(own))
    return next(meanings, None)


def is_flag(name: str) -> bool:
    """Whether a column may mark some readings as faulty."""
    return bool(_FLAG & set(words(name)) or quality_meaning(name))


def names_measures(name: str) -> bool:
    """Whether a column says what was measured on each row."""
    found = set(words(name)) - _set("name id code type")
    return bool(found) and found <= _QUANTITY


def names_series(name: str) -> bool:
    """Whether a column says what, or where on a unit, was measured."""
    return bool((_QUANTITY | _SERIES) & set(words(name))) or role_of(name) == "unit"


def names_replicates(name: str) -> bool:
    """Whether a column tells apart readings of the same thing: by their number, or by who took them."""
    return bool((_REPLICATE | _PERSON) & set(words(name)))


def names_failures(name: str) -> bool:
    """Whether a column says when each unit failed."""
    return set(words(name)) - _set("at on date time age") == {"failed"}


def names_a_thing(name: str) -> bool:
    """Whether a name such as "battery" could head the thing's readings as well as its labels."""
    found = set(words(name))
    return bool(found) and found <= _THING - {"unit"}


def are_labels(names: list[str]) -> bool:
    """Whether columns are named like the units of a fleet (P1, P2) and not like quantities (rms, peak)."""
    if len({tuple(re.findall(r"\(.*?\)|\[.*?\]", name)) for name in names}) > 1:
        return False
    stems = {tuple(w for w in words(name) if len(w) > 1 and not w.isdigit()) for name in names}
    numbered = all(re.search(r"\d", name) for name in names)
    if any(role_of(name) == "value" for name in names):
        return numbered and len(stems) == 1
    unrelated = len(stems) == len(names) and any(len(word) > 3 for stem in stems for word in stem)
    return len(stems) == 1 or (numbered and not unrelated)
