"""Make a map of a camera's frames, a tile at a time."""

import json
import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from rasterio.windows import Window

from tircal_stream import limits, provenance
from tircal_stream.calling import File, Progress
from tircal_stream.errors import InputError, counted, index_spans
from tircal_stream.flags import Quality
from tircal_stream.geo import grids, map_files, product_frames
from tircal_stream.geo.geolocation import earth, pointing
from tircal_stream.geo.geolocation.dem import Dem
from tircal_stream.geo.geolocation.poses import Pose
from tircal_stream.geo.geolocation.terrain import Terrain, outline
from tircal_stream.geo.gridding import rendering
from tircal_stream.geo.gridding.rendering import MOST_ZENITH, Mosaic, Overlap
from tircal_stream.geo.grids import TILE, Grid
from tircal_stream.geo.layers import NO_HEIGHT, Layers
from tircal_stream.geo.product_frames import Frames
from tircal_stream.geo.resampling import GriddedField
from tircal_stream.geo.results import FrameMatch, Map
from tircal_stream.io import ownership
from tircal_stream.io.stores.locations import portable

_log = logging.getLogger("tircal_stream")

_AGREEMENT = 0.5  # K; overlapping frames that scatter by less are not remarked on
Box = tuple[int, int, int, int]  # top, bottom, left and right, in the map's pixels


@dataclass(frozen=True)
class Request:
    out: File
    reference: GriddedField | None
    dem: Dem | None
    crs: Any
    resolution: float | None
    overwrite: bool
    progress: Progress | None


class Mapper:
    def __init__(self, frames: Frames, poses: Mapping[int, Pose], request: Request) -> None:
        self._frames, self._request, self._terrain = frames, request, Terrain(request.dem)
        self._poses = poses = self._terrain.under(poses)
        self._matches, self._overlap, self._void_pixels = list[FrameMatch](), Overlap(), 0
        self._with_errors = product_frames.has_errors(frames.product)
        middle = list(poses.values())[len(poses) // 2].middle(MOST_ZENITH)
        self._crs = grids.parse_crs(request.crs or earth.utm_zone(middle))
        own = np.median([pose.pixel_metres(MOST_ZENITH) for pose in poses.values()])
        self._metres = request.resolution or float(f"{own:.3g}")
        self._done, self._total = 0.0, len(poses) * (2 if request.reference else 1)

    def run(self) -> Map:
        request, product = self._request, self._frames.product
        fields = [each for each in (request.reference, request.dem and request.dem.field) if each]
        inputs = [*product.paths, *(field.path for field in fields)]
        tags = {
            "quantity": "brightness_temperature",
            "instrument": product.instrument.name,
            "history": provenance.history(f"map {product.label}"),
        }
        with map_files.new_files(
            request.out, ownership.MAP, self._with_errors, request.overwrite, inputs
        ) as drafts:
            grid, boxes = self._lay_out()  # which may refuse, so before the long matching too
            if request.reference:
                self._match(request.reference)
                grid, boxes = self._lay_out()
            tags["unmatched_frames"] = json.dumps(self._unmatched())
            with map_files.writing(drafts, grid, self._frames.names, tags) as writer:
                for window, bands in self._tiles(grid, boxes):
                    writer.write(window, bands)
                for field in fields:
                    field.account()
        self._warn()
        return Map(
            portable(request.out),
            self._crs.to_string(),
            self._metres,
            (grid.height, grid.width),
            list(self._poses),
            self._unmatched(),
            self._matches,
        )

    def _warn(self) -> None:
        if self._request.dem and self._void_pixels:
            _log.warning(
                "%s has no height for %s, which may be misplaced and have the flag no_height.",
                *(self._request.dem.field.subject, counted(self._void_pixels, "pixel")),
            )
        overlap = self._overlap
        scatter, stated = np.sqrt(
            np.abs([overlap.scatter, overlap.stated]) / max(overlap.pixels, 1)
        )
        if scatter > max(_AGREEMENT, 2 * stated):
            _log.warning(
                "Where frames overlap they scatter by %.2g K rms, so the camera may drift or its "
                "pointing may be off. The uncertainty includes that only where they overlap.",
                scatter,
            )

    def _unmatched(self) -> list[int]:
        return [match.frame for match in self._matches if not match.matched]

    def _advance(self, frames: float) -> None:
        self._done += frames
        if self._request.progress:
            self._request.progress(round(self._done), self._total)

    def _lay_out(self) -> tuple[Grid, dict[int, Box]]:
        outlines = np.array([outline(pose) for pose in self._poses.values()])
        x, y = grids.project(outlines, self._crs)
        grid = grids.grid_around(x, y, self._crs, self._metres)
        if grid.height * grid.width > limits.MAP_PIXELS:
            raise InputError(
                f"The map would have {grid.height:,} by {grid.width:,} pixels. Map fewer --frames, "
                "or give a coarser --resolution, which is in metres."
            )
        return grid, {frame: grid.box_around(x[n], y[n]) for n, frame in enumerate(self._poses)}

    def _match(self, reference: GriddedField) -> None:
        for frame, pose in self._poses.items():
            images, rows = self._frames.images(frame), self._frames.first_rows
            self._poses[frame], match = pointing.correct(
                frame, pose, images, rows, reference, self._terrain
            )
            self._matches.append(match)
            self._advance(1)
        if all(match.reason == pointing.OUTSIDE for match in self._matches):
            raise InputError(f"{reference.subject} does not overlap any frame.")
        if self._request.dem:  # the frames have moved over other ground
            self._poses = self._terrain.under(self._poses)
        for reason in dict.fromkeys(match.reason for match in self._matches if not match.matched):
            frames = index_spans([each.frame for each in self._matches if each.reason == reason])
            _log.warning(
                "Frame %s is unmatched, since %s. It lies where its attitude says, and is flagged.",
                frames,
                reason,
            )

    def _tiles(self, grid: Grid, boxes: Mapping[int, Box]) -> Iterator[tuple[Any, list[Layers]]]:
        """Render each tile that some frame reaches."""
        by_tile: dict[tuple[int, int], list[tuple[int, float]]] = {}
        for frame, (top, bottom, left, right) in boxes.items():
            tiles = [
                (row, column)
                for row in range(max(top, 0) // TILE * TILE, min(bottom, grid.height), TILE)
                for column in range(max(left, 0) // TILE * TILE, min(right, grid.width), TILE)
            ]
            for tile in tiles:
                by_tile.setdefault(tile, []).append((frame, 1 / len(tiles)))
        unmatched = set(self._unmatched())
        # In the order that the frames reach them, so that their chunks are still at hand.
        for (row, column), frames in by_tile.items():
            shape = min(TILE, grid.height - row), min(TILE, grid.width - column)
            window = Window(column, row, shape[1], shape[0])
            level = float(np.mean([self._poses[frame].level for frame, _ in frames]))
            ground, is_void = self._terrain.ground(grid.part(window), level)
            mosaics = [Mosaic(shape, self._with_errors) for _ in self._frames.names]
            for frame, share in frames:
                top, bottom, left, right = np.subtract(boxes[frame], (row, row, column, column))
                top, left = max(top, 0), max(left, 0)
                bands = rendering.sample(
                    self._poses[frame],
                    self._frames.images(frame),
                    self._frames.first_rows,
                    ground.part(slice(top, bottom), slice(left, right)),
                    self._metres,
                )
                for mosaic, samples in zip(mosaics, bands, strict=True):
                    mosaic.add(samples, top, left, frame not in unmatched)
                self._advance(share)
            layers = [mosaic.result(self._overlap) for mosaic in mosaics]
            if is_void.any():
                misplaced = [is_void & (each.flags != Quality.NOT_SEEN) for each in layers]
                for each, pixels in zip(layers, misplaced, strict=True):
                    each.flags[pixels] |= NO_HEIGHT
                self._void_pixels += int(np.any(misplaced, axis=0).sum())
            yield window, layers
