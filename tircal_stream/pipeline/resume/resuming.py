"""Decide how much of an earlier run's product a resume may keep. A refusal writes nothing."""

import json
from typing import Any

from tircal_stream.errors import InputError
from tircal_stream.instrument import Instrument
from tircal_stream.instrument.loading import from_definition
from tircal_stream.io.stores.store import Store
from tircal_stream.pipeline.job import (
    CUT_DIGEST,
    INPUT_DIGEST,
    INSTRUMENT_DIGEST,
    SCANS_OPTION,
    Job,
)
from tircal_stream.pipeline.resume import arrivals
from tircal_stream.product import journal
from tircal_stream.product.chunks import ChunkWriter
from tircal_stream.product.layout import IDENTITY, is_complete
from tircal_stream.product.writer import Existing, ProductWriter


def resume(job: Job, writer: ProductWriter, old: Existing) -> None:
    store = writer.chunks.store
    if IDENTITY not in old.attributes and not is_complete(old.attributes):
        # Nothing says what it was made from.
        if old.zarr_format != job.options.zarr_format:
            raise _differs(store, "option --zarr-format", old.zarr_format, job.options.zarr_format)
        writer.start_again(journal.replay(store))
        return
    then, now = _earlier_identity(job, old, store), job.identity()
    differing = [what for what in now if then.get(what) != now[what]]
    record = journal.replay(store)
    opening = record.opening

    has_grown = False
    if INPUT_DIGEST in differing and opening and arrivals.extends(job.source, opening):
        has_grown = True
        differing.remove(INPUT_DIGEST)
        if SCANS_OPTION in differing and then[SCANS_OPTION] == [
            now[SCANS_OPTION][0],
            opening.scans,
        ]:
            differing.remove(SCANS_OPTION)
    for what in differing:
        if what != CUT_DIGEST:
            raise _differs(store, what, then.get(what), now[what])

    reread = arrivals.read_again(job.source, record)
    for read in reread.changed:
        name = job.source.cubes()[read.member].name
        raise _refusal(store, f"its input differs in '{name}', scans {read.start}:{read.stop}")
    has_grown = has_grown or bool(reread.filled_in)
    if CUT_DIGEST in differing:
        if not has_grown:
            raise _differs(store, CUT_DIGEST, None, None)
        writer.start_again(record)
        return
    if has_grown:
        _forget(job, writer.chunks, record, reread)
    writer.take_over(record, may_be_whole=is_complete(old.attributes) and not has_grown)


def _earlier_identity(job: Job, old: Existing, store: Store) -> dict[str, Any]:
    try:
        identity = dict(json.loads(old.attributes[IDENTITY]))
        stored = from_definition(json.loads(old.attributes["instrument_definition"]))
    except (KeyError, ValueError, TypeError, InputError) as error:
        raise _refusal(store, "its attributes are damaged") from error
    # A later release may state the same instrument with more keys.
    if _what_calibrates(stored) == _what_calibrates(job.source.instrument):
        identity[INSTRUMENT_DIGEST] = job.identity()[INSTRUMENT_DIGEST]
    return identity


def _what_calibrates(instrument: Instrument) -> str:
    """Its definition, less the keys that change no value of a product."""
    definition = instrument.definition()
    bands = [band | {"requirements": None} for band in definition["bands"]]
    return json.dumps(definition | {"optics": None, "bands": bands})


def _forget(job: Job, chunks: ChunkWriter, record: journal.Record, reread: arrivals.Reread) -> None:
    """Strike from the record what was made before its counts had arrived."""
    layout, source = job.layout, job.source
    record.reads -= set(reread.filled_in)
    record.absent &= reread.unchanged_chunks
    record.damaged &= reread.unchanged_chunks
    for read in reread.filled_in:
        if read.member != "counts":
            continue
        # A frame is judged against those before it.
        stop = min(read.stop + job.chain.earlier_scans, layout.scans.stop)
        rows = layout.chunks_of(range(read.start, stop))
        redone = layout.scans_of(rows.start, rows.stop)
        record.spoilt_frames = {each for each in record.spoilt_frames if each[1] not in redone}
        for band, index in zip(layout.bands, source.stored_indices(layout.bands), strict=True):
            if index in read.bands:
                for row in rows:
                    record.checksums.pop(chunks.image_keys(band, row)[0], None)


def _differs(store: Store, what: str, then: object, now: object) -> InputError:
    values = "" if "digest" in what else f" ({then!r} then, {now!r} now)"
    return _refusal(store, f"its {what.removesuffix(' digest')} differs{values}")


def _refusal(store: Store, cause: str) -> InputError:
    return InputError(
        f"Cannot resume {store.label}: {cause}. Repeat the first run's call, or start again "
        "with --overwrite."
    )
