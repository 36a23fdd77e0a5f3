"""What a controller is tried on in training: the plant, or else a twin of the recordings or response."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from codesign.control.search.references import asked
from codesign.data import Recording
from codesign.data.response import FrequencyResponse, converter_lags
from codesign.design import Design
from codesign.design.fields import MAX_CHANNELS
from codesign.errors import InputError
from codesign.law.features import unclipped
from codesign.learn.diagnosis import check_inputs_vary
from codesign.learn.response.search import Fitted, fit_response
from codesign.learn.response.twin import other_twins, twin_for
from codesign.learn.state_space.search import Identified
from codesign.learn.twin import Twin, learn_twin, perturbed_twins, state_models, twin_dynamics
from codesign.plant import Dynamics, plant_dynamics
from codesign.plant.disturbances import idle_disturbances
from codesign.sim.simulator import usual_clocks


@dataclass(frozen=True)
class Source:
    """With data, no plant is used. `dynamics` replaces the design's. A twin is learned on demand."""

    design: Design
    recordings: Sequence[Recording]
    dynamics: Dynamics | None
    seed: int
    #: The twin of these recordings, if it has been learned already.
    learned: Twin | None = None
    #: In place of recordings.
    response: FrequencyResponse | None = None

    @property
    def is_learned(self) -> bool:
        return bool(self.recordings or self.response)

    @property
    def exists(self) -> bool:
        return bool(self.is_learned or self.dynamics or self.design.plant)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why a twin may be a poor guide."""
        return tuple(self.twin.warnings) if self.is_learned else ()

    @property
    def is_linear(self) -> bool:
        """Whether the twin is the first of the `identified` models, and nothing more."""
        return self.is_learned and self.twin.is_linear

    @property
    def has_products(self) -> bool:
        return self.is_learned and any(term.degree > 1 for term in self.twin.terms)

    @property
    def knows_disturbances(self) -> bool:
        """Whether the twin holds all that there are. A design may describe them for a response."""
        described = set(self.design.disturbances).difference(idle_disturbances(self.design, ()))
        return bool(self.recordings or (self.response and not described))

    @property
    def latency(self) -> float:
        """From a reading to its command. Recordings hold it, but a response does not."""
        return self.design.timing.latency(usual_clocks(self.design))

    @cached_property
    def fit(self) -> Fitted | None:
        if (response := self.response) is None:
            return None
        lags = converter_lags(self.design, response.frequencies)
        return fit_response(replace(response, values=response.values * lags))

    @cached_property
    def identified(self) -> Identified | None:
        """The innovation models of the recordings, whichever twin they have."""
        if self.fit and (state := self.twin.state):
            own = replace(state.model, output_levels=self.twin.weights[:, 0])
            return Identified((own, *state.others), len(self.fit.scatter), self.twin.parameters)
        parts = unclipped(self.design, self.recordings)
        return state_models(parts, list(self.design.actuators), list(self.design.sensors))

    @cached_property
    def twin(self) -> Twin:
        if self.learned is not None:
            return self.learned
        if max(len(self.design.sensors), len(self.design.actuators)) > MAX_CHANNELS:
            raise InputError(f"a twin has at most {MAX_CHANNELS} inputs and as many sensors; use fewer sites")
        if self.fit:
            return self.twin_of(self.fit, drifts=self.knows_disturbances)
        check_inputs_vary(self.design, self.recordings)
        if self.design.has_many_controls and len(self.design.controls) == len(self.design.sensors):
            from codesign.learn.twin.by_site import twin_by_site  # It brings SciPy's slow optimize.

            return twin_by_site(self.design, self.recordings)
        names = list(self.design.actuators), list(self.design.sensors)
        return learn_twin(
            self.recordings,
            *names,
            present_input=False,
            cautious=True,
            identified=self.identified,
            controls=list(self.design.controls),
        )

    def twin_of(self, fit: Fitted, *, drifts: bool = False) -> Twin:
        middles = np.array([sensor.middle for sensor in self.design.controls.values()])
        centre = np.mean(asked(self.design).ends or [middles], axis=0)
        return twin_for(self.design, fit, self.latency, centre, drifts=drifts)

    @cached_property
    def plants(self) -> tuple[Dynamics, ...]:
        """The plant; or the twin, and then perturbed models that fit the recordings about as well."""
        dynamics_of = partial(twin_dynamics, sensors=self.design.sensors.values())
        if self.response:
            return tuple(map(dynamics_of, [self.twin, *other_twins(self.twin)]))
        if self.recordings:
            return tuple(map(dynamics_of, perturbed_twins(self.twin, self.recordings)))
        return (self.dynamics or plant_dynamics(self.design, drift=False),)
