"""The variables of an HS3 file: their values, ranges and constraints, and the functions of them."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress

from pyhf_gvm.documents import formulas, input_warnings, size_limits
from pyhf_gvm.errors import InputError, blaming, listing, suggestion
from pyhf_gvm.formats.hs3.nodes import Node, is_number
from pyhf_gvm.formats.roofit.model import UNBOUNDED, Constraint, Formula, Variable, formula_of

_JOINED = {"product": ("factors", "*"), "sum": ("summands", "+")}
_PART = re.compile(r"(.+)_part\d+")
_SUM = re.compile(r"[\w.)]\s*(?<![\d.][eE])[-+]")


def _axes(domains: dict[str, Node], names: Iterable[str], user: Node) -> dict[str, Node]:
    found: dict[str, Node] = {}
    for name in names:
        if name in domains:
            found |= domains[name].by_name("axes", "axis")
        else:
            input_warnings.suspect(f"{user.place}: there is no domain '{name}', so it is not used.")
    return found


def _ends(axis: Node) -> tuple[float, float]:
    return axis.bound("min", -UNBOUNDED), axis.bound("max", UNBOUNDED)


class Variables:
    """``used`` are those of the model. ``stating`` has the nodes that may state the ε of each."""

    def __init__(self, top: Node, analysis: Node) -> None:
        """ROOT ignores the domains and the ``init`` of an ``analysis``. The standard does not."""
        self.used: dict[str, Variable] = {}
        self.stating: dict[str, list[Node]] = defaultdict(list)
        self.distributions = top.by_name("distributions", "distribution")
        self._functions = top.by_name("functions", "function")
        self._formulas: dict[str, Formula] = {}
        self._attributes = top.of_root("attributes")
        self._constants: dict[str, Node] = {}
        domains = top.by_name("domains", "domain")
        self._ranges_in_root = _axes(domains, {"default_domain"} & domains.keys(), top)
        own = [*analysis.texts("domains", []), *filter(None, [analysis.text("domain", None)])]
        self._ranges = self._ranges_in_root | _axes(domains, own, analysis)
        # ROOT applies all points in turn, and then the default one again.
        points = top.by_name("parameter_points", "parameter point")
        default = points.get("default_values")
        self._defaults = default.by_name("parameters", "parameter") if default else {}
        self._values: dict[str, float] = {}
        self._is_constant: dict[str, bool] = {}
        for point in (*points.values(), *filter(None, [default])):
            self._apply(point)
        if start := points.get(analysis.text("init", "")):
            in_root = dict(self._values), dict(self._is_constant)
            self._apply(start)
            if in_root != (self._values, self._is_constant):
                input_warnings.read_differently(
                    f"{analysis.place}: its 'init' holds, as the HS3 standard says. ROOT takes "
                    "the values and the constants from other parameter points."
                )

    def _apply(self, point: Node) -> None:
        for name, entry in point.by_name("parameters", "parameter").items():
            self._values |= {name: entry.number("value")} if "value" in entry else {}
            self._is_constant[name] = entry.flag("const")
            self.stating[name].append(entry)

    def variable(self, name: str, value: float, low: float, high: float) -> Variable:
        """With the defaults of its first use."""
        if name not in self.used:
            if name in self._functions:
                raise InputError(f"'{name}' is a function, but must be a variable here.")
            if len(self.used) > size_limits.PARAMETERS:
                raise InputError(f"has over {size_limits.PARAMETERS:,} parameters. Prune it.")
            # ROOT makes the declared variables first, so no modifier gives them its defaults.
            if name in self._defaults:
                value, low, high = 1.0, -UNBOUNDED, UNBOUNDED
            self.used[name] = Variable(name, value, low, high)
        return self.used[name]

    def apply_declarations(self) -> None:
        """They override whatever the modifiers have set."""
        from_the_analysis: list[str] = []
        for name, variable in self.used.items():
            if axis := self._ranges.get(name):
                in_root = self._ranges_in_root.get(name)
                if _ends(axis) != (_ends(in_root) if in_root else (variable.low, variable.high)):
                    from_the_analysis.append(name)
                variable.low, variable.high = _ends(axis)
            variable.value = self._values.get(name, variable.value)
            tags = self._attributes.child(name, {}).texts("tags", [])
            is_constant = variable.is_constant or "Constant" in tags
            variable.is_constant = self._is_constant.get(name, is_constant)
        for name, user in self._constants.items():
            if name in self.used and not self.used[name].is_constant:
                raise user.fault(f"'{name}' must be constant here, but the fit varies it. Fix it.")
        if from_the_analysis:
            input_warnings.read_differently(
                f"The range of {listing(from_the_analysis)} is that of the analysis' own domain, "
                "as the HS3 standard says. ROOT reads only 'default_domain'."
            )

    def warn(self, is_from_root: bool) -> None:
        """Warn of names that differ by spaces, and of functions that ROOT has split."""
        for name in (own for own in self.used if own != own.strip() and own.strip() in self.used):
            input_warnings.suspect(f"'{name}' and '{name.strip()}' are two parameters. Rename one.")
        for name in self._formulas:
            whole = _PART.fullmatch(name)
            if is_from_root and whole and _SUM.search(self._text_of(self._functions[name])):
                input_warnings.suspect(
                    f"ROOT has split the function '{whole[1]}' into factors '{whole[1]}_part…'. It "
                    "splits at every *, even inside a sum, and the product is then another "
                    "function. Compare it with the original, or give the workspace or the XML."
                )

    def global_observable(self, variable: Variable, default: float) -> float:
        return self._values.get(f"nom_{variable.name}", default)

    def _number(self, node: Node, given: object, must_be_constant: bool = True) -> float:
        """A number as it stands, or the value of the variable of that name."""
        if isinstance(given, str) and given in self._values and given not in self._functions:
            if must_be_constant and not self._is_constant[given]:
                raise node.fault(f"'{given}' must be constant here. Give it \"const\": true.")
            self._constants[given] = node
            return self._values[given]
        with suppress(ValueError):
            given = float(given) if isinstance(given, str) else given
        if not (isinstance(given, int | float) and is_number(given)):
            raise node.fault(f"'{given}' must be a number, or a constant with a value. Correct it.")
        return float(given)

    def _rate(self, node: Node, variable: Variable) -> float:
        """τ, where the mean of a Poisson distribution is τ times the variable."""
        mean = node.text("mean")
        function = self._functions.get(mean)
        is_a_product = function and function.text("type") == "product"
        factors = list(function.entries("factors")) if function and is_a_product else [mean]
        if variable.name not in factors:
            raise node.fault(f"its mean is no multiple of '{variable.name}'. Correct it.")
        factors.remove(variable.name)
        rate = 1.0
        for factor in factors:
            rate *= self._number(node, factor)
        return rate

    def constraint(self, name: str, variable: Variable) -> Constraint:
        if name not in self.distributions:
            hint = suggestion(name, self.distributions)
            raise InputError(f"there is no constraint '{name}'. {hint}")
        node = self.distributions[name]
        kind, ends = node.text("type"), [node.content.get("x"), node.content.get("mean")]
        if kind == "poisson_dist":
            found = Constraint(
                "poisson", self._number(node, ends[0], False), self._rate(node, variable)
            )
        elif kind not in ("gaussian_dist", "normal_dist"):
            raise node.fault(f"is a {kind}. Only Gaussian and Poisson constraints can be read.")
        elif variable.name not in ends:
            raise node.fault(f"is no Gaussian of '{variable.name}' itself. Correct it.")
        else:
            ends.remove(variable.name)
            centre = self._number(node, ends[0], False)
            found = Constraint("gaussian", centre, self._number(node, node.content.get("sigma")))
        if not 1e-100 < found.size < 1e100:
            raise node.fault("needs a positive width. Correct it.")
        if node not in self.stating[variable.name]:
            self.stating[variable.name].append(node)
        return found

    def add_constraint(self, name: str) -> None:
        """One that the likelihood lists by itself."""
        if name not in self.distributions:
            raise InputError(f"there is no constraint '{name}'. Add it.")
        node = self.distributions[name]
        named = [node.content.get("x"), node.content.get("mean")]
        if isinstance(named[1], str) and named[1] in self._functions:
            named += self._functions[named[1]].entries("factors", [])
        found = [self.used[own] for own in named if isinstance(own, str) and own in self.used]
        if len(found) != 1:
            raise node.fault("is no constraint on one parameter of the channels. Remove it.")
        found[0].constrain(self.constraint(name, found[0]))

    def is_function(self, name: str) -> bool:
        return name in self._functions

    def function(self, name: str, depth: int = 0) -> Formula:
        if name in self._formulas:
            return self._formulas[name]
        if name not in self._functions:
            raise InputError(f"there is no function '{name}'. {suggestion(name, self._functions)}")
        node = self._functions[name]
        if depth > size_limits.NESTING:
            raise node.fault(f"depends on itself, or on over {size_limits.NESTING} others in turn.")
        text = self._text_of(node)
        with blaming(node.place):
            names = formulas.names_in(text)
        known = {own: self._meaning(own, depth) for own in names}
        with blaming(node.place):
            self._formulas[name] = formula_of(name, text, known)
        return self._formulas[name]

    def _text_of(self, function: Node) -> str:
        kind = function.text("type")
        if kind in ("generic_function", "generic"):
            return function.text("expression")
        if kind not in _JOINED:
            raise function.fault(
                f"is a {kind}. Only generic_function, product and sum can be read."
            )
        key, sign = _JOINED[kind]
        return sign.join(
            formulas.quoted(own)
            if isinstance(own, str) and (own in self._functions or own in self._is_constant)
            else f"({self._number(function, own)!r})"
            for own in function.entries(key)
        )

    def _meaning(self, name: str, depth: int) -> Variable | Formula | None:
        if name in self._functions:
            return self.function(name, depth + 1)
        is_declared = name in self._is_constant or name in self._ranges or name in self.used
        return self.variable(name, 1.0, -UNBOUNDED, UNBOUNDED) if is_declared else None
