"""Frequency responses and noise spectra, as instruments and people save them."""

import numpy as np
import pytest

import codesign
from codesign.data.response import FrequencyResponse, NoiseSpectrum, response_csv
from codesign.errors import InputError
from tests.support import LOGS, command

F = np.geomspace(10, 1e5, 81)
S = 2j * np.pi * F
G = 2 * np.exp(-2e-5 * S) / ((S / 6283) ** 2 + 0.2 * S / 6283 + 1)
DB, DEGREES, UNWRAPPED = 20 * np.log10(abs(G)), np.angle(G, deg=True), np.unwrap(np.angle(G))


@pytest.fixture
def saved(tmp_path):
    def save(heading, *columns, name="sweep.csv", between=",", comma=False):
        rows = (between.join(f"{value:.9g}" for value in row) for row in zip(*columns, strict=True))
        body = "\n".join(rows)
        (tmp_path / name).write_text(f"{heading}\n{body.replace('.', ',') if comma else body}\n", "utf-8")
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("heading", "columns"),
    [
        ("Frequency [Hz], Amplitude [dB], Phase [deg]", (F, DB, DEGREES)),
        ("freq,mag,phase", (F, abs(G), np.angle(G))),
        ("freq,mag,phase", (F, DB, np.degrees(UNWRAPPED))),
        ("frequency_hz,gain_db,phase_rad", (F, DB, UNWRAPPED)),
        ("omega,re,im", (2 * np.pi * F, G.real, G.imag)),
        ("w (rad/s),Magnitude (abs),Phase (rad)", (2 * np.pi * F, abs(G), UNWRAPPED)),
        ("Frequency (rad/s),|H|,arg", (2 * np.pi * F, abs(G), DEGREES)),
        ("f (kHz),Gain (mV/V),Phase (°)", (F / 1e3, 1e3 * abs(G), DEGREES % 360)),
        ("Frequency (Hz),Real,Imaginary", (F[::-1], G.real[::-1], G.imag[::-1])),
        ("Frequency(Hz),CH3 Amplitude(dB),CH3 Phase(Deg)", (F, DB, DEGREES)),
        (
            "Point,Frequency (Hz),Amplitude (Vpp),Gain (dB),Phase (°)",
            (np.arange(81), F, 0 * F + 0.2, DB, DEGREES),
        ),
        (
            "Frequency (Hz),Channel 1 Magnitude (dB),Channel 2 Magnitude (dB),Channel 2 Phase (deg)",
            (F, 0 * F, DB, DEGREES),
        ),
        ("Frequency (Hz),Trace 1: Gain: Magnitude (dB),Trace 2: Gain: Phase (°)", (F, DB, DEGREES)),
        (
            "Frequency (Hz),Trace 1: Gain: Real (),Trace 1: Gain: Imaginary (),Trace 1: Gain: Magnitude (dB),"
            "Trace 2: Gain: Real (),Trace 2: Gain: Imaginary (),Trace 2: Gain: Phase (°)",
            (F, G.real, G.imag, DB, G.real, G.imag, DEGREES),
        ),
        ("FrequencyHz,MagnitudeDB,PhaseDeg", (F, DB, DEGREES)),
        (
            "#, Frequency (Hz), Amplitude (Vpp), Gain (dB), Phase (°)",
            (np.arange(81), F, 0 * F + 2, DB, DEGREES),
        ),
        ("! Touchstone\n# KHZ S RI R 50", (F / 1e3, F, F, G.real, G.imag, F, F, F, F)),
        ("Frequency,Magnitude,Phase\nHz,dB,deg", (F, DB, DEGREES)),
        (
            "% An analyser\n% Sweep from 10 Hz\n% Frequency (Hz), Math Magnitude (dB), Math Phase (deg)",
            (F, DB, DEGREES),
        ),
    ],
)
def test_every_way_of_writing_a_response_gives_the_same(saved, heading, columns):
    response = codesign.read_response(saved(heading, *columns))
    assert response.frequencies == pytest.approx(F, rel=1e-6)
    assert response.values[:, 0, 0] == pytest.approx(G, rel=1e-5)


def test_a_trace_is_divided_by_the_drive_that_is_named(saved):
    drive = 0.1 / (1 + S / 1e5)
    parts = [f(each) for each in (drive, drive * G) for f in (lambda x: 20 * np.log10(abs(x)), np.angle)]
    heading = ",".join(f"Channel {n} Magnitude (dBm),Channel {n} Phase (rad)" for n in "AB")
    file = saved(f"Frequency (Hz),{heading}", F, *parts)
    assert codesign.read_response(file, inputs="Channel A").values[:, 0, 0] == pytest.approx(G, rel=1e-5)
    with pytest.raises(InputError, match="has the traces Channel A, Channel B; name"):
        codesign.read_response(file)
    with pytest.raises(InputError, match="not its ratio to the drive"):
        codesign.read_response(file, sensors="Channel B")


@pytest.mark.parametrize(
    ("heading", "columns", "message"),
    [
        ("Frequency (Hz),Magnitude (dB)", (F, DB), "needs a magnitude with its phase"),
        ("Frequency (Hz),Gain,Phase", (F, abs(G), UNWRAPPED), "may be degrees or radians"),
        ("freq_mhz,gain_db,phase_deg", (F, DB, DEGREES), "milli or mega"),
        ("", (F, DB, DEGREES), "headings do not say"),
        ("Frequency (Hz),Gain (dB),Phase (deg)", (F[:5], DB[:5], DEGREES[:5]), "measure at 12 or more"),
        ("Frequency (Hz),Noise (V/rtHz)", (F, 1 / F), "give the plant's response too"),
    ],
)
def test_what_is_ambiguous_or_missing_is_named(saved, heading, columns, message):
    with pytest.raises(InputError, match=message):
        codesign.read_response(saved(heading, *columns))


@pytest.mark.parametrize(
    ("heading", "written"),
    [
        ("Noise (nV/√Hz)", lambda x: 1e9 * x),
        ("ASD", lambda x: x),
        ("PSD (V^2/Hz)", np.square),
        ("Channel A (mV²/Hz)", lambda x: 1e6 * x**2),
        ("Input 1 (dBV/sqrt(Hz))", lambda x: 20 * np.log10(x)),
        ("Channel A (dBm/Hz)", lambda x: 10 * np.log10(x**2 / 50 / 1e-3)),
    ],
)
def test_a_noise_spectrum_is_an_amplitude_density_in_any_unit(saved, heading, written):
    density = 1e-6 * (1 + 100 / F)
    noise = saved(f"Frequency (Hz),{heading}", F, written(density), name="noise.csv")
    response = codesign.read_response(LOGS / "response_db.csv", noise)
    assert response.noise[0].density == pytest.approx(density, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_what_we_write_reads_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    inputs, sensors = ("gain", "u_2")[: 1 + seed % 2], ("angle", "phase")[: 1 + seed // 2]
    shape = len(F), len(sensors), len(inputs)
    values = rng.lognormal(0, 3, shape) * np.exp(2j * np.pi * rng.random(shape))
    noise = tuple(NoiseSpectrum(F, rng.lognormal(-9, 1, len(F))) for _ in sensors)
    given = FrequencyResponse(F, values, inputs, sensors, rng.random(shape), noise)
    (tmp_path / "r.csv").write_text("".join(response_csv(given)))
    found = codesign.read_response(tmp_path / "r.csv")
    assert (found.inputs, found.sensors) == (inputs, sensors)
    assert found.values == pytest.approx(values, rel=1e-6)
    assert found.coherence == pytest.approx(given.coherence)
    assert [each.density for each in found.noise] == [pytest.approx(each.density) for each in noise]


def test_two_bands_are_one_response(saved):
    heading = "f (Hz),re,im"
    files = [
        saved(heading, F[rows], G.real[rows], G.imag[rows], name=f"{rows.start}.csv")
        for rows in (slice(40, 81), slice(0, 40))
    ]
    assert codesign.read_response(*files).values[:, 0, 0] == pytest.approx(G, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "band"), [("response_db.csv", [10, 1e5]), ("response_real_imag.csv", [25, 5025])]
)
def test_inspect_tells_a_response_from_a_recording(name, band, tmp_path):
    found = command("inspect", LOGS / name, "--json").json
    assert (found["kind"], found["rows"], found["interval"], found["band"]) == ("frequency", 201, None, band)
    assert command("inspect", LOGS / "wavemeter.csv", "--json").json["kind"] == "time"


def test_a_log_without_time_whose_speed_rises_is_no_response(saved):
    assert (
        command("inspect", saved("w,angle", np.arange(50.0) ** 1.1, np.sin(F[:50])), "--json").json["kind"]
        == "time"
    )
