"""The laboratory's functions. Each `tircal lab` command is a thin layer over one."""

import logging
import os
from contextlib import ExitStack
from pathlib import Path

from tircal_stream.calling import Progress, reporting_to, suggests_keywords
from tircal_stream.errors import InputError, counted
from tircal_stream.instrument import InstrumentLike, Planck
from tircal_stream.instrument.responses import read_response
from tircal_stream.instrument.spectral.model import condense_response
from tircal_stream.io import outputs
from tircal_stream.io.stores.locations import Location, StorageOptions
from tircal_stream.io.tables.quantities import LEAST_KELVIN
from tircal_stream.lab import scoring
from tircal_stream.lab.fitting import camera_fit
from tircal_stream.lab.fitting.assessment import BandAssessment
from tircal_stream.lab.fitting.renewal import renew_maps
from tircal_stream.lab.fitting.requirements import check_requirements
from tircal_stream.lab.fitting.series import fit_series
from tircal_stream.lab.fitting.source import LaboratorySource
from tircal_stream.lab.results import CrossCalibration, Fit, Quadrature, Renewal
from tircal_stream.lab.scoring import Score
from tircal_stream.lab.vicarious import cross_calibration
from tircal_stream.lab.vicarious.reference import open_reference
from tircal_stream.pipeline.options import Names, parse_names, parse_options
from tircal_stream.product.calibrations import store as calibration_store
from tircal_stream.product.reader import Product
from tircal_stream.readers import open_source
from tircal_stream.readers.opening import open_series

_log = logging.getLogger("tircal_stream")
_MOST_NODES = 24


@suggests_keywords
def fit(
    series: Location,
    out: Location,
    *,
    instrument: InstrumentLike | None = None,
    map_temperatures: tuple[float, float] = camera_fit.MAP_KELVIN,
    emissivity: float = 1.0,
    surround: float | None = None,
    source_uncertainty: float | None = None,
    planck: Planck = "band",
    max_memory: int | str | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    progress: Progress | None = None,
) -> Fit:
    """Fit a calibration to a series of blackbody set points. This is `tircal lab fit`.

    Args:
        series: A table of frames, or the series as a path, a URL or an open zarr store.
        out: Where the calibration store goes.
        instrument: A preset's name, an instrument file or an `Instrument`. By default it is the
            preset that the series names.
        map_temperatures: A lower and a higher temperature, in K. A camera's maps come from the set
            points nearest to them.
        emissivity: That of the laboratory's source.
        surround: The temperature in K of what the source reflects, if its emissivity is below 1.
        source_uncertainty: The standard error of the source's temperature, in K. By default it is
            judged from the residuals, or assumed if the set points are too few for that.
        planck: "band" or "center". Granules must later be calibrated with the same.
        max_memory: A cap on the peak memory, in bytes or as text such as "600MB".
        overwrite: Replace an earlier calibration at `out`.
        storage_options: Options for fsspec, for every URL.
        progress: A function to call with the set points done and their total.

    Returns:
        How well the calibration does at each set point.
    """
    if not LEAST_KELVIN < map_temperatures[0] < map_temperatures[1]:
        raise InputError("--map-temperatures takes a lower and a higher temperature, in kelvin.")
    options = parse_options(planck=planck, max_memory=max_memory)
    emitter = LaboratorySource(emissivity, surround, source_uncertainty)
    opened = open_series(series, instrument, storage_options)
    with opened.source as source:
        store = outputs.open_output(out, storage_options)
        with outputs.new_store(store, calibration_store.KIND, overwrite, source.paths) as draft:
            calibration = fit_series(
                opened,
                options.planck,
                options.max_memory,
                emitter,
                map_temperatures,
                reporting_to(progress),
            )
            calibration_store.save(calibration, draft)
    assessment = calibration.assessment
    for warning in assessment["left_out"] + assessment["warnings"]:
        _log.warning("%s", warning)
    bands = {name: BandAssessment.from_json(band) for name, band in assessment["bands"].items()}
    return Fit(
        store.label,
        source.instrument.name,
        bands,
        assessment["left_out"],
        assessment["warnings"],
        list(check_requirements(source.instrument, bands)),
    )


@suggests_keywords
def renew(
    calibration: Location,
    cold: Location,
    warm: Location,
    out: Location,
    *,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> Renewal:
    """Renew a camera's maps from frames of two uniform scenes. This is `tircal lab renew`.

    Args:
        calibration: The calibration store to start from. It is not changed.
        cold: A granule of raw frames of the colder scene, such as ocean.
        warm: One of a scene that is at least 10 K warmer, such as desert.
        out: Where the renewed calibration goes.
        overwrite: Replace an earlier calibration at `out`.
        storage_options: Options for fsspec, for every URL.

    Returns:
        What changed in each band.
    """
    old = calibration_store.load(calibration, storage_options)
    with (
        open_source(cold, old.instrument, options=storage_options) as first,
        open_source(warm, old.instrument, options=storage_options) as second,
    ):
        inputs = [old.path, *first.paths, *second.paths]
        store = outputs.open_output(out, storage_options)
        with outputs.new_store(store, calibration_store.KIND, overwrite, inputs) as draft:
            renewed, bands = renew_maps(old, (first, second))
            calibration_store.save(renewed, draft)
    return Renewal(store.label, bands)


@suggests_keywords
def crosscal(
    product: Location,
    reference: Location,
    *,
    bands: Names | None = None,
    variable: str | None = None,
    celsius: bool = False,
    output: Location | None = None,
    calibration: Location | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> CrossCalibration:
    """Fit a line from a product's radiance to a reference's. This is `tircal lab crosscal`.

    Args:
        product: A path, a URL or an open zarr store.
        reference: A .npy file, a TIFF or a Zarr group of temperatures, as (y, x) or (band, y, x).
            It covers the same ground, and may be coarser and have gaps or cloud.
        bands: The bands to fit. The default is every thermal band.
        variable: The name of the reference's array, in a Zarr group.
        celsius: A reference that states no units is in Celsius.
        output: For a camera, where to write its calibration with the line renewed.
        calibration: The calibration that the product was made with, if that has moved.
        overwrite: Replace an earlier calibration at `output`.
        storage_options: Options for fsspec, for every URL.

    Returns:
        Each band's line, its residuals, and the `radiance_correction` that applies it.
    """
    names = parse_names(bands, "bands") if bands else None
    with Product.open(product, storage_options) as opened, ExitStack() as stack:
        image = open_reference(reference, variable, celsius, storage_options, stack)
        if output is None:
            fits = cross_calibration.fit_product(opened, image, names)
            return CrossCalibration(None, {band.name: fit for band, fit in fits.items()})
        old = cross_calibration.calibration_of(opened, calibration, storage_options)
        inputs = [old.path, *opened.paths, image.path]
        store = outputs.open_output(output, storage_options)
        with outputs.new_store(store, calibration_store.KIND, overwrite, inputs) as draft:
            fits = cross_calibration.fit_product(opened, image, names)
            frames = opened.group["quality"].shape[1]
            renewed = cross_calibration.updated_calibration(old, fits, image.label, frames)
            calibration_store.save(renewed, draft)
    return CrossCalibration(store.label, {band.name: fit for band, fit in fits.items()})


@suggests_keywords
def fit_response(table: str | os.PathLike[str], *, band: str = "", nodes: int = 10) -> Quadrature:
    """Condense a measured spectral response to a few nodes. This is `tircal lab fit-response`.

    Args:
        table: The path of a response table.
        band: The band's name, if the table holds several.
        nodes: The number of nodes, from 2 to 24.

    Returns:
        The nodes, and how closely they stand for the response.
    """
    if not 2 <= nodes <= _MOST_NODES:
        raise InputError(f"nodes must lie between 2 and {_MOST_NODES}, not {nodes!r}.")
    pairs, error = condense_response(*read_response(Path(table).expanduser(), band), nodes)
    return Quadrature([(wavelength, weight) for wavelength, weight in pairs.tolist()], error)


def score(sheet: str | os.PathLike[str]) -> Score:
    """Score the quality of a calibration from a filled sheet. This is `tircal score`.

    Args:
        sheet: The path of a table with the columns parameter, weight (0 to 1) and score (0 to 5).

    Returns:
        The weighted mean, and the parameters that cost it the most.
    """
    result = scoring.score_sheet(Path(sheet).expanduser())
    if result.skipped:
        rows, names = counted(len(result.skipped), "row"), ", ".join(result.skipped[:5])
        _log.warning("Left out %s, blank or totals: %s.", rows, names)
    return result


def score_template() -> str:
    """A blank sheet of the usual parameters. This is `tircal score --template`.

    Returns:
        The sheet as CSV text.
    """
    return scoring.template()
