"""From a frequency response to a twin: a rational fit with dead time, sampled, and given its disturbances."""
