"""A raw granule as an xarray dataset whose scans are calibrated when they are indexed."""

import logging
import os
import threading
import uuid
from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray
from msgspec.structs import replace
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from tircal_stream.calibration.chain.step import Images
from tircal_stream.errors import InputError, suggestion
from tircal_stream.instrument import Band
from tircal_stream.io.arrays.chunked import consecutive_runs
from tircal_stream.io.arrays.zarr_writer import Variable
from tircal_stream.io.stores.locations import Location
from tircal_stream.pipeline import summary
from tircal_stream.pipeline.in_memory import calibrate_in_memory
from tircal_stream.pipeline.job import Job
from tircal_stream.pipeline.options import DECLARED, Options, parse_options
from tircal_stream.product import journal
from tircal_stream.product.chunks import REFLECTIVE_IMAGES, by_variable
from tircal_stream.product.layout import COEFFICIENTS, IDENTITY, MARKER, pieces
from tircal_stream.scratch import Scratch

_log = logging.getLogger("tircal_stream")
_CACHE_PIXELS = 12_000_000
_KEYWORDS = [name for name, option in DECLARED.items() if option.in_memory]


class _Granule:
    """The job behind a dataset. It pickles as its path and options, and reopens where it lands."""

    def __init__(
        self,
        raw: Location,
        options: Options,
        identity: str,
        job: Job | None = None,
        token: str = "",
    ) -> None:
        self._raw, self._options, self._identity = raw, options, identity
        # Dask names chunks after the pickle, and nothing else in it covers the counts.
        self._token = token or uuid.uuid4().hex
        self._reset(job)

    def _reset(self, job: Job | None = None) -> None:
        self._job, self._process = job, os.getpid()
        self._lock, self._local = threading.Lock(), threading.local()
        # Radiance, temperature and flags are computed together but asked for one by one.
        self._recent: OrderedDict[tuple[range, str], Images] = OrderedDict()
        self._reported: set[object] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Granule, (self._raw, self._options, self._identity, None, self._token)

    @property
    def job(self) -> Job:
        if self._process != os.getpid():
            self._reset()
        with self._lock:
            if self._job is None:
                job = Job(self._raw, self._options)
                if job.fingerprint != self._identity:
                    job.close()
                    raise InputError(
                        f"{job.source.label} or its calibration has changed. Open it again."
                    )
                job.align(journal.Record())
                self._job = job
            return self._job

    def close(self) -> None:
        if self._job is not None:
            self._job.close()
        self._reset()

    @contextmanager
    def recording(self) -> Iterator[journal.Record]:
        """Give a record for some reads, and then warn of the faults in it that are new."""
        yield (record := journal.Record())
        with self._lock:
            record.absent -= self._reported
            record.damaged -= self._reported
            record.spoilt_frames -= self._reported
            self._reported |= record.absent | record.damaged | record.spoilt_frames
        for message in summary.input_warnings(record):
            _log.warning("%s", message)

    def scratch(self, purpose: str) -> Scratch:
        """Get this thread's own."""
        kept: dict[str, Scratch] = self._local.__dict__
        return kept.setdefault(purpose, Scratch())

    def images(self, scans: range, bands: Sequence[Band], record: journal.Record) -> list[Images]:
        """Calibrate no more than a chunk of scans, in the bands that are not in the cache."""
        job = self.job
        with self._lock:
            found = {b.name: kept for b in bands if (kept := self._recent.get((scans, b.name)))}
        if missing := [band for band in bands if band.name not in found]:
            segment = job.first_pass.segment(scans, job.chain.bands_to_read(missing), record)
            [(_, _, sink)] = calibrate_in_memory(
                job, segment, missing, self.scratch("images"), record
            )
            found |= {band.name: sink.images(band, scans) for band in missing}
            with self._lock:
                self._recent.update({(scans, name): images for name, images in found.items()})
                while sum(images.quality.size for images in self._recent.values()) > _CACHE_PIXELS:
                    self._recent.popitem(last=False)
        return [found[band.name] for band in bands]


class _LazyArray(BackendArray):
    def __init__(self, granule: _Granule, variable: Variable) -> None:
        self._granule, self._name = granule, variable.name
        self._has_bands = variable.dimensions[0] != "y"
        self._thermal = variable.dimensions[0] == "band"
        self._by_line = "y" in variable.dimensions[:2]
        self.shape, self.dtype = variable.shape, np.dtype(variable.dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read
        )

    def _values(self, part: range, bands: Sequence[Band]) -> Sequence[NDArray[Any]]:
        """Compute each band's values for some of the product's scans, or a camera's exposures."""
        granule, job, name = self._granule, self._granule.job, self._name
        scans = job.layout.scans[part.start : part.stop]
        with granule.recording() as record:
            if name in COEFFICIENTS:
                return list(job.first_pass.coefficient_part(part, bands, record)[name])
            if not self._has_bands:
                return [job.geolocation(name, scans, granule.scratch(name), record)]
            images = granule.images(scans, bands, record)
        return [by_variable(each)[REFLECTIVE_IMAGES.get(name, name)] for each in images]

    def _read(self, key: tuple[Any, ...]) -> NDArray[Any]:
        layout = self._granule.job.layout
        shape = self.shape
        if not self._has_bands:
            shape, key = (1, *shape), (0, *key)
        picks = [np.atleast_1d(np.arange(size)[k]) for size, k in zip(shape, key, strict=True)]
        result = np.empty([len(pick) for pick in picks], self.dtype)
        peers = [band for band in layout.bands if band.thermal == self._thermal]
        chosen = np.unique(picks[0]).tolist()
        per_unit = layout.image_lines if self._by_line else 1
        units = picks[1] // per_unit
        bands = [peers[index] for index in chosen] if self._has_bands else []
        chunks = layout.variables[self._name].chunks
        step = chunks[1 if self._has_bands else 0] // per_unit
        runs = consecutive_runs(np.unique(units).tolist() if result.size else [])
        for part in (part for _, run in runs for part in pieces(run, step)):
            planes = self._values(part, bands)
            places = np.flatnonzero((units >= part.start) & (units < part.stop))
            for slot, band in enumerate(picks[0]):
                values = planes[chosen.index(band)].reshape(-1, *shape[2:])
                values = values[picks[1][places] - part.start * per_unit]
                for axis in range(2, len(key)):
                    whole = isinstance(key[axis], slice)
                    values = values[
                        (slice(None),) * (axis - 1) + (key[axis] if whole else picks[axis],)
                    ]
                result[slot, places] = values
        return result[tuple(0 if isinstance(k, int | np.integer) else slice(None) for k in key)]


def lazy_dataset(raw: Location, keywords: Mapping[str, Any]) -> xarray.Dataset:
    """The product's variables, not yet CF-decoded."""
    for name in keywords.keys() - set(_KEYWORDS):
        raise InputError(f"Unknown option '{name}'. {suggestion(name, _KEYWORDS)}")
    job = Job(raw, parse_options(**keywords))
    # The instrument itself travels, so that a worker needs no copy of its file.
    granule = _Granule(
        job.raw, replace(job.options, instrument=job.source.instrument), job.fingerprint, job
    )
    try:
        job.plan()
        job.align(journal.Record())
    except BaseException:
        job.close()
        raise
    for message in job.opening_warnings() + summary.input_warnings(job.new_record()):
        _log.warning("%s", message)
    variables = {
        variable.name: xarray.Variable(variable.dimensions, values, variable.attributes)
        for variable, values in job.members()
    }
    for name, variable in job.layout.variables.items():
        # Bands that share a stored chunk are computed together.
        chunks = dict(zip(variable.dimensions, variable.chunks, strict=True))
        together = job.source.counts.band_step > 1 or job.source.is_camera or job.chain.shared_bands
        if together and name not in job.layout.geolocation:
            chunks[variable.dimensions[0]] = variable.shape[0]
        data = indexing.LazilyIndexedArray(_LazyArray(granule, variable))
        variables[name] = xarray.Variable(
            variable.dimensions, data, variable.attributes, {"preferred_chunks": chunks}
        )
    # Saved by xarray, this dataset would be no product of ours to resume or overwrite.
    attributes = {k: v for k, v in job.attributes().items() if k not in (IDENTITY, MARKER)}
    dataset = xarray.Dataset(variables, attrs=attributes)
    dataset.set_close(granule.close)
    return dataset
