"""A ring or a line of like sites, stated once: `x[k]` stands for `x1`, `x2` and so on."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import Annotated, Any, Literal

from pydantic import model_validator

from codesign.design.document import Document, Key, KeyProblem
from codesign.design.fields import MAX_SITES, Section, Whole, as_list, between, validated
from codesign.errors import InputError

_AT_A_SITE = re.compile(r"([^\W\d]\w*)\[\s*k\s*(?:([-+])\s*([0-9]{1,4})\s*)?\]")
#: A `k` by itself, and not the prefix of a number such as `10 k`.
_NUMBER_OF_SITE = re.compile(r"(?<![\w.`])(?<![0-9.] )k(?![\w`])")
#: The keys whose text is an expression. Any other text, such as a file's name, is left alone.
_EXPRESSIONS = ("equations", "define", "transfer", "measures", "signals", "expression")
_CHANNEL_NAMES = ("actuator", "sensor")
#: What a plant reads beyond a fixed end. It is written as a signal, so that it may be delayed like one.
_BEYOND, _ZERO = "beyond the end", "0*t"

Count = Annotated[Whole, between(2, MAX_SITES)]


class Sites(Section):
    ring: Count | None = None
    line: Count | None = None
    #: What lies beyond the ends of a line: its mirror image, so that nothing flows out; or zero.
    ends: Literal["mirror", "zero"] = "mirror"
    weights: Literal["shared", "separate"] = "shared"

    @model_validator(mode="after")
    def _has_one_shape(self) -> "Sites":
        if (self.ring is None) == (self.line is None):
            raise InputError("give the number of sites as either 'ring' or 'line'")
        if self.ring and "ends" in self.model_fields_set:
            raise InputError("a ring has no 'ends'; remove it")
        return self

    @property
    def numbers(self) -> range:
        return range(1, (self.ring or self.line or 0) + 1)

    def name_at(self, text: str, site: int) -> str | None:
        """A name, or a product of names, as a site means it. None if it reaches beyond a fixed end."""
        named = _AT_A_SITE.sub(lambda match: self._name(match, site) or f"`{_BEYOND}`", text)
        return None if _BEYOND in named else named

    def expression_at(self, text: str, site: int, beyond: str) -> str:
        named = _AT_A_SITE.sub(lambda match: self._name(match, site) or beyond, text)
        return _NUMBER_OF_SITE.sub(str(site), named)

    def _name(self, match: re.Match[str], site: int) -> str | None:
        count, place = len(self.numbers), site - 1 + int(f"{match[2] or ''}{match[3] or 0}")
        if self.ring:
            return f"{match[1]}{place % count + 1}"
        if self.ends == "zero" and not 0 <= place < count:
            return None
        place %= 2 * count
        return f"{match[1]}{min(place, 2 * count - 1 - place) + 1}"


def is_per_site(text: Any) -> bool:
    return isinstance(text, str) and bool(_AT_A_SITE.search(text))


def written_out(document: Document) -> Document:
    """The document as it would be with an entry for each site, which keeps the line of the one for all."""
    stated = document.content.get("sites")
    if stated is None:
        return document
    sites = validated(_WithSites, replace(document, content={"sites": stated})).sites
    content = _written_out(document.content, sites, ())
    if _holds(content.get("plant"), "parameters", "define", "equations", name="k"):
        raise KeyProblem(("plant",), "with sites, k is the site's number; give your own k another name")
    if sites.ends == "zero" and isinstance(plant := content.get("plant"), dict):
        plant["define"] = plant.get("define") or {}
        if isinstance(plant["define"], dict):
            plant["define"][_BEYOND] = _ZERO

    def at_each_site(key: Key) -> Iterator[Key]:
        for site in sites.numbers if any(map(is_per_site, key)) else ():
            yield tuple(sites.name_at(str(part), site) or part for part in key)

    lines = {own: line for key, line in document.lines.items() for own in at_each_site(key)}
    overridden = document.overridden.union(*map(at_each_site, document.overridden))
    return replace(document, content=content, lines={**lines, **document.lines}, overridden=overridden)


class _WithSites(Section):
    sites: Sites


def _holds(section: Any, *keys: str, name: str) -> bool:
    return isinstance(section, dict) and any(
        isinstance(section.get(k), dict) and name in section[k] for k in keys
    )


def _written_out(value: Any, sites: Sites, key: Key) -> Any:
    """A value that belongs to no one site."""
    if isinstance(value, dict):
        return _mapping(value, sites, key)
    if key in (("controller", "controls"), ("controller", "terms")):
        items = as_list(value)
        if any(map(is_per_site, items)) and all(isinstance(item, str) for item in items):
            names = (sites.name_at(item, site) for site in sites.numbers for item in items)
            return list(dict.fromkeys(filter(None, names)))
    elif is_per_site(value) and any(part in _EXPRESSIONS for part in key):
        raise KeyProblem(key, "this belongs to no site, so it has no k; name a site by its number, as in x1")
    return value


def _mapping(stated: dict[str, Any], sites: Sites, key: Key) -> dict[str, Any]:
    """What is stated for one site overrides what is stated for all, and takes its place in the order."""
    each = {name: _entries(value, sites, (*key, name)) for name, value in stated.items() if is_per_site(name)}
    shared = {name: value for entries in each.values() for name, value in entries.items()}
    for (first, names), (second, others) in combinations(each.items(), 2):
        if both := sorted(names.keys() & others.keys()):
            raise KeyProblem((*key, second), f"this and {first} both make the name {both[0]}; rename one")
    order = (own for name in stated if name not in shared for own in each.get(name, [name]))
    written = {}
    for name in order:
        own = _written_out(stated[name], sites, (*key, name)) if name in stated else shared[name]
        are_sections = isinstance(own, dict) and isinstance(shared.get(name), dict)
        written[name] = shared[name] | own if are_sections else own
    return written


def _entries(value: Any, sites: Sites, key: Key) -> dict[str, Any]:
    """Each site's name and value, for a key such as `x[k]`."""
    name, count = re.fullmatch(r"([^\W\d]\w*)\[\s*k\s*\]", str(key[-1])), len(sites.numbers)
    if name is None:
        raise KeyProblem(key, "a name for every site is a word and [k]; write it like x[k]")
    values = value if isinstance(value, list) and key[0] != "disturbances" else [value] * count
    if len(values) != count:
        raise KeyProblem(key, f"has {len(values)} entries; give one value for all sites, or {count}")
    return {f"{name[1]}{site}": _at_site(own, sites, site, key) for site, own in enumerate(values, 1)}


def _at_site(value: Any, sites: Sites, site: int, key: Key) -> Any:
    if isinstance(value, dict):
        return {name: _at_site(item, sites, site, (*key, name)) for name, item in value.items()}
    if isinstance(value, list):
        return [_at_site(item, sites, site, key) for item in value]
    if isinstance(value, str) and any(part in _EXPRESSIONS for part in key):
        return sites.expression_at(value, site, "0" if key[0] == "controller" else f"`{_BEYOND}`")
    if isinstance(value, str) and key[-1] in _CHANNEL_NAMES:
        return sites.name_at(value, site) or value
    return value
