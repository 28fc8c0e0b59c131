"""Any text as LaTeX that pdflatex compiles with no package."""

from __future__ import annotations

import re
import unicodedata

_ESCAPES = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # after \\ they would be its arguments
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "–": "--",
    "—": "---",
    "…": r"\ldots{}",
    **dict(zip("‘’“”", ["`", "'", "``", "''"], strict=True)),
    **{
        sign: rf"\{name}{{}}"
        for sign, name in zip("ßøØłŁæÆœŒı§", "ss o O l L ae AE oe OE i S".split(), strict=True)  # noqa: SIM905
    },
}
_NAMED_SIGNS = r"""
    → \to  ← \leftarrow  ↔ \leftrightarrow  ⇒ \Rightarrow  ℓ \ell  ± \pm  ∓ \mp  × \times  · \cdot
    − -  ≤ \leq  ≥ \geq  ≈ \approx  ≠ \neq  ∼ \sim  ≪ \ll  ≫ \gg  √ \surd  ∞ \infty  ° {}^\circ
    ′ {}'  ∗ \ast  † \dagger  ħ \hbar  ℏ \hbar  ∂ \partial  ∑ \sum  ∫ \int  ⊕ \oplus  ⊗ \otimes
    ⊥ \perp  ∆ \Delta  ⟨ \langle  ⟩ \rangle  ε \varepsilon  ϵ \epsilon  φ \varphi  ϕ \phi  ο o
    ς \varsigma  ϑ \vartheta  ϒ \Upsilon
"""
_SYMBOLS = dict(re.findall(r"(\S) (\S+)", _NAMED_SIGNS))
# Greek capitals that have no command, since they look like Latin ones.
_SYMBOLS |= {
    greek: rf"\mathrm{{{latin}}}"
    for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)
}
# For each combining mark, its command in text and in mathematics.
_ACCENTS = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0305": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", "mathring"),
    "\u030b": ("H", "ddot"),
    "\u030c": ("v", "check"),
    "\u0327": ("c", "underline"),
}


def _in_mathematics(sign: str) -> str | None:
    if sign in _SYMBOLS:
        return _SYMBOLS[sign]
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(sign, ""))
    if not greek or not "Α" <= sign <= "ω":
        return None
    name = greek[2].lower().replace("lamda", "lambda")
    return f"\\{name if greek[1] == 'SMALL' else name.title()}"


def _letter(sign: str, marks: str) -> str:
    """One character, with the accents on it. What LaTeX has no sign for is given by its number."""
    if formula := _in_mathematics(sign):
        for mark in marks:
            formula = rf"\{_ACCENTS[mark][1]}{{{formula}}}"
        return rf"\ensuremath{{{formula}}}"
    kind, plain = unicodedata.decomposition(sign), unicodedata.normalize("NFKD", sign)
    if sign.isascii() or sign in _ESCAPES:
        text = _ESCAPES.get(sign, sign)
    elif kind.startswith(("<super>", "<sub>")):
        text = rf"\text{kind[1 : kind.index('>')]}script{{{in_latex(plain)}}}"
    else:
        text = in_latex(plain) if plain != sign else f"{{[}}U+{ord(sign):04X}{{]}}"
    for mark in marks:
        text = rf"\{_ACCENTS[mark][0]}{{{text}}}"
    return text


def in_latex(text: str) -> str:
    r"""
    >>> print(in_latex("H→γγ, Zürich"))
    H\ensuremath{\to}\ensuremath{\gamma}\ensuremath{\gamma}, Z\"{u}rich
    """
    letters = re.findall(f"(.)([{''.join(_ACCENTS)}]*)", text, re.DOTALL)
    return "".join(_letter(sign, marks) for sign, marks in letters)
