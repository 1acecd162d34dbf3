"""Fill the cache of kernels ahead of time."""

import itertools
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from tircal_stream.calibration._jit import compiler, machine_code, strips
from tircal_stream.calibration._jit.processes import Variant
from tircal_stream.calibration.chain.building import Chain, Settings
from tircal_stream.calibration.chain.step import BlockShape
from tircal_stream.calibration.coefficients.counts import CountRules
from tircal_stream.calibration.coefficients.laboratory import CameraBand, Exposure, Table
from tircal_stream.calling import JsonResult, suggests_keywords
from tircal_stream.errors import InputError, StorageError
from tircal_stream.instrument import (
    Instrument,
    InstrumentLike,
    Planck,
    load_instrument,
    preset_names,
)
from tircal_stream.pipeline.execution import dry_run
from tircal_stream.pipeline.execution.memory import useful_compilers
from tircal_stream.pipeline.in_memory import may_stream

_COLUMNS = 2


@dataclass(frozen=True)
class Warming(JsonResult):
    """The result of `warm`.

    Attributes:
        folder: The cache's folder.
        compiled: The number of kernels that were not in it yet, or were damaged.
        seconds: The wall time.
    """

    folder: str
    compiled: int
    seconds: float


@suggests_keywords
def warm(instrument: InstrumentLike | None = None, *, dtype: str = "uint16") -> Warming:
    """Compile the kernels for every option, so that no later run has to. This is `tircal warm`.

    Run it when you build a container image, or before you start a cluster's workers. The code is
    for this kind of processor. `TIRCAL_CACHE_DIR` in the environment names the cache's folder.

    Args:
        instrument: A preset's name, an instrument file or an `Instrument`. The default is every
            preset.
        dtype: The NumPy type of the counts that will be calibrated.

    Returns:
        Where the kernels are, and how many were compiled.
    """
    started, counts = time.perf_counter(), _count_type(dtype)
    instruments = [
        load_instrument(each) for each in ([instrument] if instrument else preset_names())
    ]
    missing = _missing(instruments, counts)
    compiler.compile_ahead(missing, useful_compilers())
    compiler.finish_compiling()
    strips.loop_code()
    if not all(map(compiler.is_cached, missing)):
        raise StorageError(
            f"Cannot write to the cache at {machine_code.folder()}. Name a folder that can be "
            "written to in TIRCAL_CACHE_DIR."
        )
    return Warming(str(machine_code.folder()), len(missing), time.perf_counter() - started)


def _count_type(name: str) -> np.dtype[Any]:
    try:
        dtype = np.dtype(name).newbyteorder("=")
    except (TypeError, ValueError):
        dtype = np.dtype(object)
    if dtype.kind not in "iuf":
        raise InputError(f"dtype must be a type of number, such as uint16, not {name!r}.")
    return np.dtype(np.float32) if dtype == np.float16 else dtype


def _missing(instruments: list[Instrument], dtype: np.dtype[Any]) -> list[Variant]:
    with compiler.dry_run(for_new_process=True) as missing:
        for instrument in instruments:
            _dry_run_of_every_chain(instrument, dtype)
        dry_run.of_transposing(dtype)
        dry_run.of_views(dtype)
        dry_run.of_output(packed=True, makes_frames=True)
    return list(missing)


def _dry_run_of_every_chain(instrument: Instrument, dtype: np.dtype[Any]) -> None:
    bands, (first, last) = instrument.bands, instrument.bands[0].rows or (0, instrument.detectors)
    shape = BlockShape(1, last - first, _COLUMNS, dtype)
    rules = {band.name: CountRules.of(instrument, dtype, has_tdi=False) for band in bands}
    plancks: tuple[Planck, ...] = ("band", "center")
    is_scanner = instrument.kind == "scanner"
    averaged = next(
        (n for n in range(2, instrument.detectors + 1) if not instrument.detectors % n), 1
    )
    geometries = [(False, 1), *([(False, averaged), (True, averaged)] if is_scanner else [])]
    errors = ((False, False), (True, False), (True, True))
    for responses, with_gaps, planck, error, geometry in itertools.product(
        _kinds_of_response(instrument, shape), (False, True), plancks, errors, geometries
    ):
        settings = Settings(planck, *error, True, *geometry)
        chain = Chain.build(bands, bands, rules, responses, settings, instrument.detectors)
        dry_run.of_chain(chain, bands, shape, 1, with_gaps)
        if is_scanner and may_stream(chain):
            dry_run.of_chain(chain, bands, shape, 1, with_gaps, streamed=True)


def _kinds_of_response(
    instrument: Instrument, shape: BlockShape
) -> list[dict[str, Table | CameraBand]]:
    """Make stand-ins for what a laboratory could have measured."""
    ones = np.ones((shape.lines, shape.columns))
    if instrument.kind == "frame":
        exposure = Exposure(ones, ones, ones, np.ones(3), housing_share=1.0)
        maps = CameraBand(np.ones(1), (exposure,), ones == 0)
        return [{band.name: maps for band in instrument.bands}]
    table = Table(ones.cumsum(axis=1), ones.cumsum(axis=1))
    return [{}, {band.name: table for band in instrument.bands if band.prefers_table}]
