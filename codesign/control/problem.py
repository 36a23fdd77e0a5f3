"""What a designer is given, and what it gives back."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from codesign.control.constraints import constrainer
from codesign.control.designers import runs_trials
from codesign.control.designers.family import least_standard_error
from codesign.control.search.objective import Objective
from codesign.control.search.references import Reference, reference
from codesign.control.search.rig import Rig
from codesign.control.search.tuner import Tuner
from codesign.control.source import Source
from codesign.data import Recording
from codesign.design import Design
from codesign.design.waveforms import excitation_levels
from codesign.errors import InputError
from codesign.law import Model
from codesign.law.curve import Curve
from codesign.law.features import unclipped
from codesign.law.law import Law
from codesign.law.notes import Kind, Note
from codesign.learn.dead_time import dead_times
from codesign.learn.diagnosis import check_inputs_vary
from codesign.sim.loop import Progress
from codesign.sim.simulator import with_ideal_converters
from codesign.units import show


class Use(Enum):
    """What the search does with a proposal."""

    #: It is the result, and nothing is tried.
    FINAL = auto()
    #: It is tuned, gains the features and curves that pay, and loses the others.
    START = auto()
    #: It is judged as it is.
    CANDIDATE = auto()
    #: It is judged only if no other takes hold reliably.
    FALLBACK = auto()
    #: It is taken untried if nothing controls the twin, which may then be no guide.
    LAST_RESORT = auto()


class Form(NamedTuple):
    """For a law whose structure must stay, as a PID's must."""

    tune: Callable[[Objective, Law], Law]
    describe: Callable[[Law], str]


class Proposal(NamedTuple):
    use: Use
    #: The fit that it came from; or `model_of(law)`, if there was none.
    model: Model
    #: Between the problem's `ideal` converters.
    law: Law
    form: Form | None = None
    #: For a linear design: the same where the law sees channels through these curves, and then gentler ones.
    straightened: Callable[[Mapping[str, Curve]], Iterator[Law]] | None = None

    @classmethod
    def final(cls, model: Model) -> "Proposal":
        return cls(Use.FINAL, model, model.law)


class Experiments(NamedTuple):
    #: Excitation is added, up to this cutoff in cycles an update, until the standard error of Wu is under
    #: this share, or its RMS reaches this share of the span.
    wide_cutoff: float = 0.15
    standard_error: float = 0.04
    strongest: float = 0.25
    #: Tuning takes no sensor to be quieter than this share of the amplitude, which integration resolves.
    least_noise: float = 1e-4
    #: The user is told if the recordings have this many times the noise that the design states.
    noisier: float = 1.25


EXPERIMENTS = Experiments()
#: In noise floors: on the plant, and on a twin with products, whose own errors are about as large.
_NEAR_NOISE = 3.0, 5.0
ON_TWINS = (
    "Candidates were judged on a twin learned from the recordings and on perturbed models, not on "
    "the plant, which may differ where they did not go."
)
_ASSUMED_DRIFT = (
    "Nothing is known of the disturbances, so the design and the expected errors assume a slow drift; give "
    "the sensor's noise spectrum with another --data, or describe them under 'disturbances'."
)
_LINEAR = Note(
    "The recordings show nothing nonlinear, so the twin is taken to hold somewhat beyond their range.",
    Kind.LINEAR,
)


class Problem:
    """Whatever needs the plant or its twin is found at first use, and then shared."""

    def __init__(self, design: Design, source: Source, progress: Progress) -> None:
        self.design, self.source, self.progress = design, source, progress
        self.proposals: list[Proposal] = []
        #: For the user: what was done, and the closed-loop runs beside the tuner's.
        self.notes: list[str] = []
        self.trials = 0
        #: Whether a linear model explains the plant, and a law designed on it holds.
        self.is_linear = False
        #: Gives a model what keeps it within the plant's limits.
        self.constrained = constrainer(lambda: self.rig, trims=runs_trials(design))

    @cached_property
    def rig(self) -> Rig:
        """Sharing multipliers and learning come later, and must not change the weights."""
        design = self.design.with_settings(
            dict.fromkeys(["core.multipliers", "core.adapt", "controller.gain"])
        )
        source = self.source
        rig = Rig(
            design, source.plants, source.seed, recordings=source.recordings if source.has_products else ()
        )
        return rig.within(source.recordings) if source.recordings else rig

    @cached_property
    def experiments(self) -> list[list[Recording]]:
        """The stretches of each file, or else of the plant's excitation."""
        if not (recordings := self.source.recordings):
            recordings, note = excite_enough(self.rig, least_standard_error)
            if self.source.response:  # The user did not make this recording, and cannot mend it.
                self.notes += self._about_the_response()
                return [unclipped(self.design, recordings) or recordings]
            self.notes.append(note)
            return [recordings]
        self.notes += [
            f"The recordings are noisier than the design says, so sensors.{name}.noise was taken as {n:.2g}."
            for name, n in self.source.twin.noise.items()
            if n > EXPERIMENTS.noisier * self.design.sensors[name].noise_floor
        ]
        self.notes += [ON_TWINS, *[_LINEAR] * self.source.is_linear]
        files = dict.fromkeys(recording.source for recording in recordings)
        return [[part for part in recordings if part.source == file] for file in files]

    def _about_the_response(self) -> list[str]:
        source = self.source
        is_assumed = source.knows_disturbances and source.response and not source.response.noise
        return [*source.twin.notes, *[_ASSUMED_DRIFT] * bool(is_assumed)]

    @cached_property
    def recordings(self) -> list[Recording]:
        return [recording for experiment in self.experiments for recording in experiment]

    @cached_property
    def reference(self) -> Reference:
        return reference(self.rig.design, self.recordings)

    @cached_property
    def ideal(self) -> Design:
        return ideal_for(self.rig.design, self.reference)

    @cached_property
    def dead_times(self) -> dict[str, int]:
        """By actuator, in updates."""
        names = list(self.design.actuators), list(self.design.controls)
        return self.rig.dead_times(dead_times(self.recordings, *names))

    @cached_property
    def tuner(self) -> Tuner:
        return Tuner(self.rig, self.ideal, self.reference, max(self.dead_times.values()))

    @property
    def needs_tuning(self) -> bool:
        """With several actuators, it takes many times as long as the linear design that is best anyway."""
        return not (self.is_linear and len(self.design.actuators) > 1)

    def judge(self, draw: int = 0) -> Callable[[Law], float]:
        """Gives a law's RMS error on one probe, in amplitudes of the target."""
        return self.rig.judge(self.ideal, self.reference, draw)

    @property
    def is_near_noise(self) -> bool:
        """Whether the first proposal, the PID, leaves little more than the sensors' noise."""
        floors = [sensor.noise_floor for sensor in self.ideal.controls.values()] / self.reference.amplitude
        error = self.judge()(self.proposals[0].law) / np.exp(np.log(floors).mean())
        return bool(error < _NEAR_NOISE[self.rig.extrapolates])


def ideal_for(design: Design, asked: Reference) -> Design:
    """With the ideal converters between which laws are tried on these targets."""
    least = dict(zip(design.controls, EXPERIMENTS.least_noise * asked.amplitude, strict=True))
    return with_ideal_converters(design, least)


def nothing_fits(design: Design) -> InputError:
    return design.error(
        "timing.update",
        "no candidate has a core that fits it and an input with any effect; lengthen it, or check that "
        "the actuators reach the controlled variables",
    )


def excite_enough(
    rig: Rig, standard_error: Callable[[Design, Sequence[Recording]], float]
) -> tuple[list[Recording], str]:
    """The design's excitation, then wider and stronger ones while Wu is uncertain; and a note on that."""
    design, recordings = rig.design, rig.excited()
    check_inputs_vary(design, recordings)
    shares = excitation_levels(design)[1] / [np.ptp(actuator.reach) for actuator in design.actuators.values()]
    cutoff, strength, used = EXPERIMENTS.wide_cutoff / design.timing.update, 1.0, 0.0
    while standard_error(design, recordings) > EXPERIMENTS.standard_error and (
        not used or strength * max(shares) <= EXPERIMENTS.strongest
    ):
        more = rig.excited(strength, cutoff)
        if len(more) > 2 * len(recordings) or not more:  # The plant ran away.
            break
        recordings, used, strength = [*recordings, *more], strength, strength * 3
    if not used:
        return recordings, "The design's excitation was enough to pin down Wu."
    stronger = f" and up to {used:g} times as strong" if used > 1 else ""
    return (
        recordings,
        f"The design's excitation did not pin down Wu, so more was added, to {show(cutoff, 'Hz')}{stronger}.",
    )
