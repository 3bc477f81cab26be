"""What the heading of a column says, in sweeps, plans, readings and counts alike: a name, and perhaps a unit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from neumark.for_backends import ARBITRARY, NO_UNIT, REMARKS, UNITS, Unit, plain_name

_BRACKETS = re.compile(r"(.+?)[(\[{<]([^\d()\[\]{}<>]+)[)\]}>]")

UNKNOWN = "unknown"  # the role of a column that no rule suits
Spelling = tuple[str, Unit]  # the name in plain words, such as 'pd_1', and the unit


def spellings(heading: str) -> list[Spelling]:
    """Every way to part a heading into a name and a unit. A rule takes the first that suits it."""
    name = plain_name(heading)
    endings = [(name[:place], UNITS[name[place:]]) for place in range(len(name)) if name[place:] in UNITS]
    apart = [(start[:-1], unit) for start, unit in endings if start.endswith("_")]  # as in 'I (mA)'
    found = [(start.removesuffix("_in"), unit) for start, unit in apart]  # as in 'I in mA'
    found += [(start, unit) for start, unit in apart if start.endswith("_in")]  # as in 'P in (mW)'
    words = name.split("_")
    for place, word in enumerate(words[1:-1], 1):
        if len(word) > 1 and word in UNITS:  # as in 'P (dBm) cross'
            found.append(("_".join(words[:place] + words[place + 1 :]), UNITS[word]))
    found.append((name, NO_UNIT))
    found += [(start, unit) for start, unit in endings if start and not start.endswith("_")]  # as in 'out0mW'
    if (brackets := _BRACKETS.fullmatch(heading)) and plain_name(brackets[2]) not in UNITS:
        found.append((plain_name(brackets[1]), ARBITRARY))
    return [(plain_words(start), unit) for start, unit in found]


def plain_words(name: str) -> str:
    """'A01 θ Iset' as 'a_1_theta_i_set': a number is a word of its own."""
    spelt = plain_name(name).replace("θ", "_theta").replace("φ", "_phi").replace("ϕ", "_phi")
    return "_".join(re.findall(r"[1-9]\d*|0(?!\d)|[iv](?=set|meas)|[^\W\d_]+", spelt))


@dataclass(frozen=True)
class Rule:
    """A column has this `role` if its name matches the pattern, and its unit is of one of the `quantities`."""

    role: str
    pattern: str
    quantities: tuple[str, ...] = ("", "arbitrary")


def meaning_of(candidates: Sequence[Spelling], rules: Sequence[Rule]) -> tuple[str, str, Unit]:
    """The role, the name and the unit, by the first rule that suits the first spelling that has one."""
    for name, unit in candidates:
        for rule in rules:
            if unit.quantity in rule.quantities and re.fullmatch(rule.pattern, name):
                return rule.role, name, unit
    return UNKNOWN, *candidates[0]


def roles_of(headings: Sequence[str], rules: Sequence[Rule]) -> list[str]:
    return [meaning_of(spellings(heading), rules)[0] for heading in headings]


def _with_word(words: str) -> str:
    return rf"(.*_)?({words})(_.*)?"


OF_LIGHT = ("", "arbitrary", "power", "voltage", "current", "counts", "rate")
_OF_ANYTHING = (*OF_LIGHT, "time", "resistance")
# What may stand before or after the name of a heater, or of its current or voltage.
READ_BACK = "meas|measured|read|readback|actual|sensed?"
OF_DRIVE = f"heater|drive|source|set|setpoint|applied|{READ_BACK}"
_DETECTOR = (
    "out|output|port|mode|det|detector|[vi]?pd|photo(diode|detector|current|voltage)|diode|pm|(power)?meter"
    "|apd|spad|spcm|s[ns]s?pd|counter|counts?|clicks|singles|light|intensity|signal|opt|optical|p_?out"
)
_BESIDE_DETECTOR = f"{_DETECTOR}|p|power|ch|channel|v|voltage|i|current|at|no|rate|mean|avg|average|raw"

# Any file may have these columns. They come after the rules for its drives, and before those for its light.
SIDE_COLUMNS = (
    Rule("ignored", "ignore", _OF_ANYTHING),
    Rule("comment", "|".join(REMARKS)),
    Rule("index", r"|unnamed_.*|level_0|index|idx|id|n|no|nr|num|number"),
    Rule("index", r"(row|step|point|sample|reading|measurement|setting|run|trial|iter|iteration|repeat)(_n\w*|_i\w*)?"),
    Rule(
        "time",
        r"((unix|elapsed|date|start|epoch)_?)?time(_?stamp)?(_utc)?|elapsed|epoch|date|utc",
        ("", "arbitrary", "time"),
    ),
    Rule("time", r"t|seconds", ("time",)),
    Rule("dark level", r"dark_subtracted_\d+", OF_LIGHT),
    Rule(
        "condition",
        _with_word(
            "temp|temperature|tec|humidity|wavelength|nm|laser_(current|on)|time|duration|integration|exposure"
            "|gate|dark|background|std|sd|stdev|err|error|sigma|gain|range|coincidences|accidentals|multiple|total|sum"
            "|loss|il|attenuation"
        ),
        _OF_ANYTHING,
    ),
    Rule("condition", r"t(_.*)?_(chip|lab|c|k|degc)"),
    Rule("monitor", _with_word("laser|monitor|mon|ref|reference|tap|p_?(in|ref)|(in|input|source)_power"), OF_LIGHT),
)
INPUT = Rule("lit input", r"(lit_|laser_)?(inputs?|in|lit|launch)(_(port|mode|ch|channel|fib(re|er)))?|port(_in)?")
OUTPUT = Rule("light", rf"(?={_with_word(_DETECTOR)}$)(({_BESIDE_DETECTOR})_)+\d+(_({_BESIDE_DETECTOR}))*", OF_LIGHT)
PLAN_RULES = (INPUT, *SIDE_COLUMNS, Rule("monitor", "in|input", ("power",)), OUTPUT)

COUNTS_RULES = (
    Rule("state", r"states?|label|name|input|sent|(prepared|input|sent)(_state)?|state_(label|name)"),
    Rule("ket", "ket"),
    Rule("weight", "weight"),
    Rule("detector", r"detector|det|port|mode|output|channel|ch|verdict|outcome"),
    Rule("counts", r"counts?|clicks", ("", "counts")),
    Rule("shots", r"(n_)?(shots|heralds?|triggers?|pulses|trials)", ("", "counts")),
    Rule("lost", r"lost|none|no_click"),
    Rule("multiple", "multiple"),
    *SIDE_COLUMNS,
    OUTPUT,
    Rule("light", r"((d|ch|channel)_)?\d+", ("", "counts", "rate")),
)

_BEFORE, _AFTER = f"(({OF_DRIVE})_)*", f"(_({OF_DRIVE}))*"
SWEEPS_RULES = (
    Rule("heater", r"heater(_name|_id)?|name|source|driven|(phase_?)?shifter"),
    Rule("channel", r"(heater_)?(channel|ch|chan)"),
    Rule("port", r"port|output|output_port"),
    Rule("watched", r"watched|watched_heater|target|observed|monitored"),
    Rule("current", rf"{_BEFORE}(current|i){_AFTER}|drive", ("current",)),
    Rule("voltage", rf"{_BEFORE}(voltage|v|u){_AFTER}|drive", ("voltage",)),
    Rule("heater power", rf"(({OF_DRIVE}|electrical|heating)_)+(power|p)|(power|p)_(heater|el|elec)|drive", ("power",)),
    Rule("watched current", r"watched_?current|bias(_?current)?", ("current",)),
    Rule("watched voltage", r"watched_?voltage|bias(_?voltage)?", ("voltage",)),
    Rule("resistance", rf"{_BEFORE}(resistance|r){_AFTER}", ("resistance",)),
    Rule("unitless drive", rf"{_BEFORE}(watched_)?(current|voltage){_AFTER}"),
    *SIDE_COLUMNS,
    Rule("monitor", _with_word("input"), OF_LIGHT),
    Rule("cross", _with_word("cross"), OF_LIGHT),
    Rule("bar", _with_word("bar"), OF_LIGHT),
    Rule(
        "light",
        _with_word(
            "opt(ical)?(power)?|popt|light|photo(diode|detector|current|voltage)|v?pd|det|detector|signal|intensity"
            "|transmission|counts?|countrate|cps|clicks|(output|out)_power|p_?out"
        ),
        OF_LIGHT,
    ),
    OUTPUT,
    Rule("power", r"power|p|out|output", OF_LIGHT),  # the light, or the heater's own V·I
)
