"""An observer and feedback of its state, designed on an innovation model of the plant and disturbances."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache

import numpy as np

from codesign.control.designers.observer.experiment import linearised_recordings
from codesign.control.designers.observer.realisation import as_law
from codesign.control.designers.observer.setting import Setting
from codesign.control.designers.observer.synthesis import Synthesis
from codesign.control.designers.tuned_pid import prediction_for
from codesign.control.problem import Form, Problem, Proposal, Use
from codesign.control.search.loops import USUAL_GAIN_MARGIN
from codesign.control.search.objective import Objective
from codesign.control.search.structure import keeps_to_lags
from codesign.design import Design, Name, Term
from codesign.errors import InputError
from codesign.law.curve import Curve
from codesign.law.features import unclipped
from codesign.law.law import Law, law_of
from codesign.law.model import Model, check_input_gain, model_of
from codesign.law.notes import Kind, Note
from codesign.learn.state_space.search import MOST_CHANNELS, Identified, identify
from codesign.linear.compensator import Compensator
from codesign.linear.innovation import modes_of, pole_of
from codesign.units import show

#: A plant is linear if large signals leave errors of at most this many times those of small ones.
_LINEAR = 1.1
#: In cycles over the loop's delay.
_SLOW_TONE = 0.1
#: The gain margins on the way to a gentler design, for a plant that the usual one may lose at switch-on.
_GENTLER = 2.9 / 1.2, 2.9


def propose(problem: Problem) -> list[Proposal]:
    design, is_asked = problem.design, problem.design.controller.method == "observer"
    if len(design.channels) > MOST_CHANNELS:
        why = f"an observer is designed for at most {MOST_CHANNELS} sensors and actuators together; use auto"
    else:
        why = (
            "no observer holds every linear model that the data allow; record longer, with stronger and "
            "wider excitation on every actuator, or use auto, which also tries other laws"
        )
        # Data that say nothing of a channel give singular matrices, and then no design.
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if proposal := _first_that_holds(problem):
                return [proposal]
    if is_asked:
        raise design.error("controller.method", why)
    return []


def _first_that_holds(problem: Problem) -> Proposal | None:
    if _is_spare(problem) and _leaves_little_to_gain(problem):
        return None
    models, is_linear = _identified(problem)
    for synthesis in (_synthesis(problem, found) for found in models):
        if (best := synthesis.best()) and (proposal := _proposal(problem, synthesis, best)):
            objective = problem.tuner.objective
            problem.is_linear = is_linear and objective is not None and not objective.conditions.varies
            problem.notes += _tones(problem.design, synthesis.setting)
            return proposal
    return None


def _is_spare(problem: Problem) -> bool:
    """Under a limit on overshoot it is still needed, for its feed-forward through a dead time."""
    return bool(problem.proposals) and problem.design.controller.overshoot is None


def _is_surely_nonlinear(problem: Problem) -> bool:
    objective = problem.tuner.objective
    return objective is not None and objective.conditions.is_complete and objective.conditions.varies


def _leaves_little_to_gain(problem: Problem) -> bool:
    """A PID is near the noise already, and what is left is for a nonlinear law."""
    return not problem.design.disturbances and _is_surely_nonlinear(problem) and problem.is_near_noise


def _has_sines_for_a_load(problem: Problem, found: Identified) -> bool:
    """Slow sines in equations stand for a load that wanders. A notch at each would ring under it."""
    model = found.models[0]
    angles = [np.angle(pole_of(model.a, mode)) for mode in modes_of(model.a) if not model.b[mode].any()]
    slow = [angle for angle in angles if 0 < angle / (2 * np.pi) * (max(model.dead) + 2) < _SLOW_TONE]
    return bool(slow) and not (problem.source.is_learned or problem.design.disturbances)


def _proposal(problem: Problem, synthesis: Synthesis, best: Compensator) -> Proposal | None:
    law, objective = as_law(best, synthesis, problem.ideal), problem.tuner.objective
    if not keeps_to_lags(law, law.operands):
        return None
    if objective is None or not objective.conditions.is_complete:
        problem.tuner.observe_with(law)
    form = Form(_Retuning(synthesis, best), _described)

    def straightened(curves: Mapping[str, Curve]) -> Iterator[Law]:
        """Where the plant varies, it is designed again for every working point; and then more gently."""
        if (objective := problem.tuner.objective) is None or not objective.conditions.varies:
            yield as_law(best, synthesis, problem.ideal, curves)
            return
        with suppress(np.linalg.LinAlgError):
            again = Synthesis(synthesis.setting.across(objective.conditions.responses[0], curves))
            if compensator := again.best():
                yield as_law(compensator, again, problem.ideal, curves)
                for margin in _GENTLER:
                    compensator = again.for_gain_margin(compensator, margin)
                yield as_law(compensator, again, problem.ideal, curves)

    return Proposal(Use.CANDIDATE, _with_prediction(problem, law), law, form, straightened)


class _Retuning:
    """Each gain margin is reached from the design for the nearest one so far."""

    def __init__(self, synthesis: Synthesis, usual: Compensator) -> None:
        self._synthesis, self._designs = synthesis, {USUAL_GAIN_MARGIN: usual}

    def __call__(self, objective: Objective, law: Law) -> Law:
        margin = objective.gain_margin
        nearest = self._designs[min(self._designs, key=lambda other: abs(np.log(other / margin)))]
        self._designs[margin] = self._synthesis.for_gain_margin(nearest, margin)
        return as_law(self._designs[margin], self._synthesis, law.design)


def _synthesis(problem: Problem, found: Identified) -> Synthesis:
    objective = None if problem.source.knows_disturbances else problem.tuner.objective
    conditions = objective.conditions if objective else None
    return Synthesis(Setting(problem.rig.design, found.models, problem.reference, conditions))


def _identified(problem: Problem) -> tuple[Iterable[Identified], bool]:
    """The better first; and whether the plant seems linear.

    Equations or a nonlinear twin are linearised by an experiment, once some law holds them.
    """
    source, design = problem.source, problem.design
    if source.knows_disturbances and not (source.twin.blocks or source.has_products):
        return list(filter(None, [source.identified])), source.is_linear
    names = list(design.actuators), list(design.sensors)

    @cache
    def large() -> Identified | None:
        return (
            source.identified
            if source.recordings
            else identify(unclipped(design, problem.recordings), *names)
        )

    tries = (linearised_recordings(problem.rig, law, problem.reference) for law in _holding(problem, large))
    recordings = next(filter(None, tries), None)
    may_be_linear = not (source.recordings or _is_surely_nonlinear(problem))
    other = large() if recordings and may_be_linear else None
    small = identify(recordings, *names, guess=other and other.models[0]) if recordings else None
    if (first := small or large()) is None or (_is_spare(problem) and _has_sines_for_a_load(problem, first)):
        return [], False
    models = filter(None, (get() for get in (lambda: small, large)))
    if not (small and other):
        return models, False
    of_large, of_small = (np.linalg.norm(each.models[0].root, axis=1) for each in (other, small))
    return models, bool(np.all(of_large < _LINEAR * of_small))


def _holding(problem: Problem, large: Callable[[], Identified | None]) -> Iterator[Law]:
    """Laws that may hold the plant at the working point: the PID, a first LQG, and a steady command."""
    yield from (each.law for each in problem.proposals[:1])
    if rough := large():
        synthesis = _synthesis(problem, rough)
        if first := synthesis.rough():
            law = as_law(first, synthesis, problem.ideal)
            if problem.tuner.objective is None:
                problem.tuner.observe_with(law)
            yield law
        yield law_of(problem.ideal, [(Term(), synthesis.setting.working_point[1])], problem.tuner.lookahead)


def _with_prediction(problem: Problem, law: Law) -> Model:
    """So that it has a K, as every automatic design does."""
    columns, nothing = law.columns, np.zeros(len(law.weights))
    proportional = -np.column_stack([columns.get(Term((Name(n),)), nothing) for n in law.design.controls])
    with suppress(InputError):
        model = prediction_for(problem, problem.tuner.response_time, proportional)
        check_input_gain(law.design, model.input_gain)
        return model
    return model_of(law)


def _described(law: Law) -> str:
    observer = f"an observer of {len(law.state.a)} states" if law.state else "a filter with no state"
    return f"{observer}{', integral action' if law.integral.any() else ''} and a feed-forward of the target"


def _tones(design: Design, setting: Setting) -> list[Note]:
    texts = []
    for tone in setting.models[0].tones:
        sizes = zip(
            design.controls.items(), (tone.rms * setting.output_units)[design.control_columns], strict=True
        )
        seen = ", ".join(f"{sensor.show(size)} RMS in {name}" for (name, sensor), size in sizes)
        texts.append(f"{show(tone.frequency / design.timing.update, 'Hz')} ({seen})")
    kind = "tones" if len(texts) > 1 else "a tone"
    return [Note(f"The disturbance has {kind} at {' and '.join(texts)}.", Kind.TONES)] if texts else []
