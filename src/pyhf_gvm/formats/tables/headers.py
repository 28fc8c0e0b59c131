"""What the title of a column, or the label of an error, says."""

from __future__ import annotations

import re
from typing import NamedTuple

from pyhf_gvm.formats.tables import units

_ERROR = r"(?:err|errors?|unc|uncert|uncertainty|uncertainties|sigma|σ|delta|δ)"
_SYST = r"(?:sys|syst|systs|systematics?)"
_ROLES = {
    "name": r"names?|experiments?|expt?|collaboration|measurements?|channel|analysis|"
    r"dataset|label|id",
    "value": r"values?|val|result|central|(?:central|measured) value|estimate|y",
    "stat": rf"(?:{_ERROR} ?)?(?:stats?|statistical|statistics)(?: ?{_ERROR})?",
    "syst": rf"(?:{_ERROR} ?)?{_SYST}(?: ?{_ERROR})?",
    "total syst": rf"(?:total|tot) {_SYST}(?: {_ERROR})?|{_SYST} (?:total|tot)",
    "total": rf"(?:{_ERROR} ?)?(?:total|tot)(?: ?{_ERROR})?",
    "error": rf"{_ERROR}|±|\+-|\+/-|yerr|dy",
    "epsilon": r"epsilon|eps|ε|ϵ",
    "correlation": r"correlations?|corr|correlated|rho|ρ",
    "x": r"x",
    "unit": r"(?:\w+ )?units?|units? of \w+",
    "remark": r"year|date|refs?|references?|doi|arxiv|comments?|notes?|remarks?|run|period|energy|"
    r"√ ?s|sqrt ?s|e ?cm",
}
ERRORS = ("stat", "syst", "total syst", "total", "error")
PLUS_MINUS = r"±|\+/?-"
_SIDE = re.compile(
    r"(?P<base>.+?)(?:[\s_,(-]+(?P<word>up|down|dn|plus|minus|hi|high|lo|low|upper|lower)\)?"
    r"|(?<=[a-zA-Z])(?P<camel>Up|Down)|[\s_(]*(?P<sign>[-+])\)?)",
)
_RELATIVE = re.compile(r"(?i)[\s_(,]*(?<![a-z])(?:relative|rel|fractional|frac)(?![a-z])[\s_.),]*")
_UPPER = ("up", "plus", "hi", "high", "upper", "+")


class Title(NamedTuple):
    """``role`` is None for an unknown title, which may be that of a source."""

    name: str  # without the unit
    role: str | None
    unit: str | None


def _role(name: str) -> str | None:
    words = " ".join(re.sub(r"[._,:()*${}\\]", " ", name.casefold()).split())
    words = re.sub(rf"^(?:{PLUS_MINUS}) ?(?=\w)", "", words)
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, words)), None)


def _without_unit(text: str) -> tuple[str, str | None]:
    if match := re.search(r"\[([^\[\]]*[^\d\[\]][^\[\]]*)\]", text):
        rest = f"{text[: match.start()].strip()} {text[match.end() :].strip()}"
        return rest.strip(), match[1].strip()
    if _role(text) == "remark":  # the s of sqrt(s) is no second
        return text, None
    if match := re.fullmatch(r"(.+?)\s*\(([^()]+)\)", text):
        name, inside = match[1], match[2].strip().removeprefix("in ")
        is_a_word = _role(inside) or _SIDE.fullmatch(f"x {inside}") or inside.islower()
        if units.is_known(inside) or inside == "s" or (_role(name) and not is_a_word):
            return name, inside
    match = re.fullmatch(r"(.+?)(?:\s+in\s+|\s*[/,]\s*|[\s_]+|(?=%))(\S+)", text)
    if match and units.is_known(match[2]):
        return match[1], match[2]
    return text, None


def title_of(text: str) -> Title:
    name, unit = _without_unit(text[:200].replace("−", "-").strip())
    unit = unit and unit.removeprefix("in ")
    unit = "%" if (unit or "").lower() in ("percent", "pct") else unit
    if unit and _RELATIVE.search(unit):
        return Title(name, _role(name), f"{units.RELATIVE} {_RELATIVE.sub('', unit)}".strip())
    if (bare := _RELATIVE.sub(" ", name).strip()) != name and _role(bare) in ERRORS:
        return Title(bare, _role(bare), f"{units.RELATIVE} {unit or ''}".strip())
    return Title(name, _role(name), unit)


def side_of(name: str) -> tuple[str, bool] | None:
    """For ``syst_up`` or ``JES -``: the error's own name, and whether this is its upper half."""
    if name[:1] in "+-" and name[1:2].strip("/-"):
        return name[1:].strip(), name[0] == "+"
    match = _SIDE.fullmatch(name) or _SIDE.fullmatch(
        re.sub(r"\w+\)?$", lambda m: m[0].lower(), name)
    )
    if not match:
        return None
    return match["base"], (match["word"] or match["camel"] or match["sign"]).lower() in _UPPER
