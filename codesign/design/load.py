"""From a file or a built-in name to a checked `Design`."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import PrivateAttr

from codesign.design import checks
from codesign.design.checks import Equations, SiteTerms
from codesign.design.document import Document, KeyProblem, parse_setting, read_document
from codesign.design.expression import Expression, names_in
from codesign.design.fields import as_written, for_channel, validated
from codesign.design.given import given_system
from codesign.design.paths import portable_content, with_settings_located
from codesign.design.schema import FORMAT, DesignFile
from codesign.design.sites import is_per_site, written_out
from codesign.design.terms import Signal, Term
from codesign.design.transfer_plant import parse_transfers, plant_equations
from codesign.errors import InputError, suggest
from codesign.files import is_file
from codesign.units import parse_quantity

DEFAULT_DESIGN = "double-scroll"
_TRIP_ERROR_OF_SPAN = 0.2

#: `--set` texts, or dotted keys with their values.
Settings = Mapping[str, Any] | Iterable[str]


class Design(DesignFile):
    """A checked design file: the plant, its converters, the timing, and what to learn and run."""

    _document: Document = PrivateAttr()
    _equations: Equations | None = PrivateAttr(None)
    _signals: dict[str, Signal] = PrivateAttr()
    _terms: tuple[Term, ...] | None = PrivateAttr()
    _site_terms: tuple[SiteTerms, ...] = PrivateAttr(())

    @property
    def document(self) -> Document:
        return self._document

    @property
    def equations(self) -> Equations | None:
        return self._equations

    @property
    def signals(self) -> dict[str, Signal]:
        return self._signals

    @property
    def terms(self) -> tuple[Term, ...] | None:
        return self._terms

    @property
    def site_terms(self) -> tuple[SiteTerms, ...]:
        """If its terms are stated for each site: the groups of controlled variables that share weights."""
        return self._site_terms

    @property
    def trip_errors(self) -> list[float]:
        """For each controlled variable, the error that counts towards a trip of a board or of a trial."""
        stated, names, sensors = self.board.trip_error, self.controller.controls, self.controls.values()
        if stated is None:
            # A search for a lock passes through every error.
            return [(1 if self.lock else _TRIP_ERROR_OF_SPAN) * sensor.span for sensor in sensors]
        kinds = {sensor.unit or sensor.span for sensor in sensors}
        if isinstance(stated, float) and len(kinds) > 1:
            remedy = ", ".join(f"{name}: ..." for name in names)
            raise self.error("board.trip_error", f"one error cannot suit unlike sensors; give {{{remedy}}}")
        return [for_channel(stated, name, names) for name in names]

    def with_settings(self, settings: Settings) -> "Design":
        """A copy with keys overridden, checked again."""
        return design_from(self._document, settings) if settings else self

    def with_recorded(self, ranges: Mapping[str, tuple[float, float]]) -> "Design":
        """A copy in which these channels have these `recorded` ranges."""
        if all(self.channels[name].recorded == ends for name, ends in ranges.items()):
            return self
        content = copy.deepcopy(self._document.content)
        for name, ends in ranges.items():
            section = content["sensors" if name in self.sensors else "actuators"]
            section[name] = section.get(name, {}) | {"recorded": [repr(float(end)) for end in ends]}
        return design_from(replace(self._document, content=content))

    def portable_content(self) -> dict[str, Any]:
        """A copy of the file's keys and values with every path absolute, to be stored in any folder."""
        return portable_content(self._document)

    def error(self, key: str, message: str) -> InputError:
        """An error that names this design's file, and the line of a dotted key."""
        return self._document.error(tuple(key.split(".")), message)


def models_folder() -> Path:
    """The built-in files: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    return package / "models" if (package / "models").is_dir() else package.parent / "models"


def built_in_designs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(models_folder().glob("*.yaml")) if "." not in path.stem}


def load_design(source: str | Path = DEFAULT_DESIGN, settings: Settings = ()) -> Design:
    """Read a design file, or a built-in design by name, with `settings` overriding its keys."""
    built_in = built_in_designs()
    path = next(filter(is_file, (Path(source), Path(f"{source}.yaml"))), None)
    if path is not None:
        document = read_document(path)
    elif str(source) in built_in:
        found = read_document(built_in[str(source)])
        document = Document(found.content, f"{source} (built in)", found.lines)
    else:
        raise InputError(
            f"{source} is neither a file nor a built-in design; check the path, or "
            f"{suggest(str(source), built_in)}"
        )
    for kind, option in (("controller", "--model"), ("twin", "--plant")):
        if document.content.get("kind") == kind:
            raise InputError(f"{source} is a trained {kind}, not a design; give it with {option}")
    return design_from(document, settings)


def design_from(document: Document, settings: Settings = ()) -> Design:
    """Check a document, with `settings` overriding its keys."""
    overrides = settings if isinstance(settings, Mapping) else dict(map(parse_setting, settings))
    changed = document.with_settings(overrides)
    if overrides:
        changed = with_settings_located(changed)
    changed.check_format(FORMAT)
    written = changed
    try:
        written = written_out(changed)
        design = validated(Design, written)
        design._document = changed
        design._signals = checks.parse_signals(design, design.controller.signals, ("controller", "signals"))
        checks.check_design(design)
        design._terms = checks.parse_terms(design, design._signals)
        design._site_terms = checks.parse_site_terms(design, design._signals, changed.content)
        checks.check_size(design, design._site_terms)
        if design.controller.has_system:
            given_system(design)
        if design.plant is not None and design.plant.fmu is None:
            transfers = parse_transfers(design, design.plant)
            design._equations = plant_equations(design, design.plant, transfers)
            _check_overrides(design, [*design._equations, transfers], document)
    except KeyProblem as problem:
        raise written.error(as_written(problem.key, written.content), str(problem)) from None
    return design


def _check_overrides(
    design: Design, equations: Iterable[Mapping[str, Expression]], original: Document
) -> None:
    """An override must name a parameter or disturbance that is used, and keep to its kind of unit."""
    used = {name for group in equations for expression in group.values() for name in names_in(expression)}
    for key in design.document.overridden - original.overridden:
        if design.sites and any(map(is_per_site, key)):
            key = tuple(design.sites.name_at(str(part), 1) or part for part in key)
        if key[0] == "disturbances" and len(key) > 1 and key[1] not in used:
            parts = design.disturbances.get(str(key[1]), ())
            if any(part.actuator is None and part.sensor is None for part in parts):
                raise KeyProblem(
                    key[:2], "no equation uses it; check its name, or give it an actuator or sensor"
                )
        if key[:2] != ("plant", "parameters") or len(key) != 3 or design.plant is None:
            continue
        name, parameters = str(key[2]), design.plant.parameters
        if name not in used:
            raise KeyProblem(key, f"no equation uses it; {suggest(name, sorted(used & set(parameters)))}")
        checks.check_unit(key, parameters.get(name), _written_unit(original, name))


def _written_unit(document: Document, parameter: str) -> str:
    try:
        return parse_quantity(document.content["plant"]["parameters"][parameter]).unit
    except (KeyError, TypeError, InputError):
        return ""
