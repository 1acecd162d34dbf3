"""A physical simulator. It shares no arithmetic with the calibration that it is there to test."""

from typing import Any

from numpy.typing import NDArray

from tircal_stream.errors import InputError
from tircal_stream.instrument import Instrument, load_instrument
from tircal_stream.simulate.camera import Camera
from tircal_stream.simulate.scanner import Scanner
from tircal_stream.simulate.scenario import Scenario

__all__ = ["Camera", "Scanner", "Scenario", "build"]


def build(
    scenario: Scenario, instrument: Instrument | None = None, surface: NDArray[Any] | None = None
) -> Scanner | Camera:
    """The scenario's simulated instrument. `surface` is a temperature image to look at."""
    instrument = instrument or load_instrument(scenario.instrument)
    if scenario.flight and not instrument.optics:
        raise InputError(f"A flight needs a camera with [optics], which '{instrument.name}' lacks.")
    return (Camera if instrument.is_camera else Scanner)(instrument, scenario, surface)
