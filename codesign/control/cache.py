"""What training depends on, and automatic designs kept on disk, so that none is searched for twice."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from codesign.control.designers import runs_trials
from codesign.control.search.loops import USUAL_GAIN_MARGIN
from codesign.control.search.references import asked
from codesign.control.search.rig import latest_start, settling
from codesign.design import Design
from codesign.errors import InputError
from codesign.files import cache_folder, write_file
from codesign.keys import code_key, files_named, key_of, without
from codesign.law import Model, load_model, model_text
from codesign.sim.periods import task_periods

#: The subpackages that neither train nor run a simulation.
NOT_COMPUTING = ("api", "board", "cli", "report", "watch")

#: No training reads these. The gain is applied afterwards. A key that is not named here counts.
_NEVER_READ = ("_document", "format", "name", "board", "failures", "plant.drift", "controller.gain")
#: A fit reads only a recording. A search also runs the loop, on targets like the tasks'.
_NOT_READ_BY_A_FIT = ("core", "tasks", "run")
_NOT_READ_BY_A_SEARCH = (
    *("core.multipliers", "core.adapt", "core.adapt_rate", "tasks.*.noise.seed"),
    *("run.task", "run.control_on", "run.score_from", "run.duration", "run.stable_below"),
)


def training_key(design: Design, seed: int) -> str:
    """Equal for two designs only if training gives them the same weights."""
    method = design.controller.method
    derived: object
    if not runs_trials(design):
        part, derived = without(design, *_NOT_READ_BY_A_FIT), None
    else:  # Of the run, a search knows only what follows from these four.
        part, derived = (
            without(design, *_NOT_READ_BY_A_SEARCH),
            (latest_start(design), settling(design), asked(design), task_periods(design)),
        )
        if design.controller.gain_margin != USUAL_GAIN_MARGIN:  # It is then met with these as stated.
            derived = derived, design.core.multipliers, design.controller.gain
    # The method counts by its value alone, so that naming the default one finds the same design.
    read = without(part, *_NEVER_READ, "controller.method")
    return key_of(read, files_named(read, design.document.folder), derived, method, seed)


def assessment_key(design: Design, seed: int) -> str:
    """Equal for two designs only if their models, with what to expect of them, are the same."""
    read = without(
        design, "_document", "name", "board", "failures", "plant.drift", "run.task", "controller.method"
    )
    return key_of(read, files_named(read, design.document.folder), design.controller.method, seed)


def remembered(key: str, data: Sequence[object], search: Callable[[], Model]) -> Model:
    """The model that an earlier `search` gave for this key and these data, or else a new one."""
    path = cache_folder("models") / f"{key_of(key, list(data), code_key(*NOT_COMPUTING))}.yaml"
    with suppress(InputError):  # It is absent, or damaged.
        return load_model(path)
    model = search()
    with suppress(InputError):  # A full disk costs time, not the run.
        write_file(path, model_text(model), force=True)
    return model
