"""Find and read instrument files."""

import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from tircal_stream.errors import InputError, suggestion
from tircal_stream.instrument.model import Instrument
from tircal_stream.instrument.spectral.model import response_nodes
from tircal_stream.io.text.documents import convert, read_toml

InstrumentLike = Instrument | str | os.PathLike[str]

_PRESETS = Path(__file__).with_name("presets")
_CENTRE_TOLERANCE = 0.15
_TABLE_KEYS = ("flat_field", "nonlinearity", "response")


def preset_names() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def load_instrument(instrument: InstrumentLike) -> Instrument:
    """Load an instrument, and check every key of its file. This is `tircal instrument FILE`.

    Args:
        instrument: A preset's name in any case ("ecostress", "otter" or "lisr"), the path of a
            TOML file, or an `Instrument`, which is returned as it is.

    Returns:
        The frozen description, with the tables that its file names read in.
    """
    if isinstance(instrument, Instrument):
        return instrument
    if not isinstance(instrument, str | os.PathLike):
        raise InputError(f"An instrument is a preset's name or a path, not {instrument!r}.")
    if isinstance(instrument, str) and instrument.strip().lower() in preset_names():
        return _load_preset(instrument.strip().lower())
    path = Path(os.path.expanduser(instrument))
    if not path.suffix and len(path.parts) <= 1 and not os.path.isfile(path):
        advice = suggestion(str(instrument), preset_names())
        raise InputError(f"'{instrument}' is neither a preset nor an instrument file. {advice}")
    return _load_file(path)


def preset_text(name: str) -> str:
    """The instrument file of a preset, to save and edit. This is `tircal instrument PRESET`.

    Args:
        name: "ecostress", "otter" or "lisr", in any case.

    Returns:
        The file's TOML text.
    """
    if name.lower() not in preset_names():
        raise InputError(f"There is no preset '{name}'. {suggestion(name, preset_names())}")
    return (_PRESETS / f"{name.lower()}.toml").read_text(encoding="utf-8")


def from_definition(definition: Any) -> Instrument:
    """The instrument that `Instrument.definition` described."""
    return convert(definition, Instrument, "The stored instrument")


@cache
def _load_preset(name: str) -> Instrument:
    return _load_file(_PRESETS / f"{name}.toml")


def _load_file(path: Path) -> Instrument:
    document = read_toml(path, "Instrument file")
    bands = document["bands"] if isinstance(document.get("bands"), list) else []
    for band in bands:
        if isinstance(band, dict):
            _inline_tables(band, path.parent)
            if document.get("kind") == "frame" and len(bands) == 1 and "detectors" in document:
                band.setdefault("rows", [0, document["detectors"]])
    instrument = convert(document, Instrument, f"Instrument file {path}")
    for band in (band for band in instrument.bands if band.response):
        from tircal_stream.instrument.responses import no_data_codes

        response = np.array([value for _, value in band.response or ()])
        if (codes := response[no_data_codes(response)]).size:
            raise InputError(
                f"Instrument file {path}: the response of '{band.name}' holds {codes[0]:g}, which "
                "looks like a code for no data. Leave that pair out."
            )
    return instrument


def _inline_tables(band: dict[str, Any], folder: Path) -> None:
    """Replace paths by their tables, so that the definition stands alone in a product."""
    if not any(isinstance(band.get(key), str) for key in _TABLE_KEYS):
        return
    # Most instruments have no table, and their runs are spared these imports.
    from tircal_stream.instrument.detector_tables import read_flat_field, read_nonlinearity
    from tircal_stream.instrument.responses import read_response

    def locate(key: str) -> Path:
        return folder / os.path.expanduser(str(band[key]).replace("\\", "/").replace("\0", ""))

    if isinstance(band.get("flat_field"), str):
        band["flat_field"] = read_flat_field(locate("flat_field")).tolist()
    if isinstance(band.get("nonlinearity"), str):
        band["nonlinearity"] = read_nonlinearity(locate("nonlinearity")).tolist()
    if isinstance(band.get("response"), str):
        path = locate("response")
        wavelengths, response = read_response(path, str(band.get("name", "")))
        band["response"] = np.column_stack([wavelengths, response]).tolist()
        centre = float(np.dot(*response_nodes(wavelengths, response)))
        stated = band.setdefault("wavelength", round(centre, 6))
        plausible = isinstance(stated, int | float) and 0 < stated < 100
        if plausible and abs(centre / stated - 1) > _CENTRE_TOLERANCE:
            raise InputError(
                f"Response table {path} is centred on {centre:.2f} µm, but its band's "
                f"wavelength is {stated:g} µm. Check that it is the right file and unit."
            )
