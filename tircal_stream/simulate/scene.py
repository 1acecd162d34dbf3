"""An endless strip of land, water, cloud and fire, made a tile of lines at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tircal_stream.instrument import Band
from tircal_stream.simulate.physics import rng

Image = NDArray[np.float32]

_TILE = 256
_FIRES_PER_MPIXEL = 2.5


def _fractal(
    key: tuple[int, int], tile: int, columns: int, cells: tuple[int, ...], roughness: float
) -> Image:
    """Value noise of about unit variance, continuous from tile to tile."""
    lines, across = tile * _TILE + np.arange(_TILE), np.arange(columns)
    weights, rows = [], []
    for cell in cells:
        knots = np.arange(lines[0] // cell, lines[-1] // cell + 2)
        near = np.clip(1 - np.abs(lines[:, None] / cell - knots), 0, 1)
        weights.append(near * near * (3 - 2 * near) * (cell / cells[0]) ** roughness)
        lattice = np.array(
            [rng(*key, cell, knot).standard_normal(columns // cell + 2) for knot in knots]
        )
        left, part = across // cell, across % cell / cell
        rows.append(lattice[:, left] + np.diff(lattice)[:, left] * (part * part * (3 - 2 * part)))
    return np.asarray(np.hstack(weights).astype(np.float32) @ np.vstack(rows).astype(np.float32))


def mirrored(indices: NDArray[Any], size: int) -> NDArray[Any]:
    folded = indices % (2 * size)
    return np.asarray(np.minimum(folded, 2 * size - 1 - folded))


class Scene:
    """With `surface`, that temperature image is tiled in place of the landscape."""

    def __init__(
        self, seed: int, columns: int, uniform: float | None, surface: NDArray[Any] | None
    ) -> None:
        self._seed, self._columns, self._uniform, self._surface = seed, columns, uniform, surface
        self._tiles: dict[int, tuple[Image, Image, Image]] = {}

    def _make_tile(self, tile: int) -> tuple[Image, Image, Image]:
        """Surface temperature, how bare the ground is (0 to 1), and reflectance."""

        def field(number: int, cells: tuple[int, ...], roughness: float) -> Image:
            return _fractal((self._seed, number), tile, self._columns, cells, roughness)

        bare = np.clip(0.45 + 0.25 * field(1, (160, 64, 24, 9, 4), 0.45), 0, 1)
        if self._surface is not None:
            lines = mirrored(tile * _TILE + np.arange(_TILE), self._surface.shape[0])
            kelvin = self._surface[lines][
                :, mirrored(np.arange(self._columns), self._surface.shape[1])
            ]
            return (
                kelvin.astype(np.float32),
                bare,
                (0.1 + (kelvin - 290) / 100).clip(0, 1).astype(np.float32),
            )
        height = field(0, (512, 224, 96, 40, 16, 6), 0.8)
        land = np.clip((height + 0.45) * 40, 0, 1)
        water = 291 + 1.5 * height
        kelvin = water + land * (299 + 22 * bare - 3 * height - water)
        reflectance = 0.02 + land * (0.1 + 0.3 * bare)
        self._light_fires(kelvin, land, tile)
        cloud = field(2, (384, 150, 60, 24, 10, 4), 0.65) - 0.95
        cover = np.clip(cloud * 4, 0, 1)
        kelvin += cover * (np.maximum(272 - 40 * cloud, 205) - kelvin)
        return kelvin, bare * land * (1 - cover), reflectance + cover * (0.7 - reflectance)

    def _light_fires(self, kelvin: Image, land: Image, tile: int) -> None:
        random = rng(self._seed, 3, tile)
        down, across = np.ogrid[-8:9, -8:9]
        for _ in range(
            random.poisson(_FIRES_PER_MPIXEL * kelvin.size / 1e6) * (self._columns > 17)
        ):
            line, column = random.integers(8, _TILE - 8), random.integers(8, self._columns - 8)
            patch = np.s_[line - 8 : line + 9, column - 8 : column + 9]
            heat = random.uniform(80, 600) * np.exp(-(down**2 + across**2) / random.uniform(3, 12))
            kelvin[patch] += heat * land[line, column]

    def _fields(self, lines: range) -> list[Image]:
        tiles = range(lines.start // _TILE, (lines.stop - 1) // _TILE + 1)
        # Another band of the same scan may reach into the tiles either side.
        self._tiles = {n: tile for n, tile in self._tiles.items() if abs(n - tiles.start) <= 2}
        pieces = []
        for tile in tiles:
            if tile not in self._tiles:
                self._tiles[tile] = self._make_tile(tile)
            rows = slice(max(lines.start - tile * _TILE, 0), lines.stop - tile * _TILE)
            pieces.append([field[rows] for field in self._tiles[tile]])
        return [np.vstack(parts) for parts in zip(*pieces, strict=True)]

    def image(self, band: Band, lines: range) -> Image:
        """Give (line, column) brightness temperature in K, or a reflective band's reflectance."""
        if self._uniform is not None:
            return np.full(
                (len(lines), self._columns), self._uniform if band.thermal else 0.3, np.float32
            )
        kelvin, bare, reflectance = self._fields(lines)
        if not band.thermal:
            return reflectance
        # Quartz lowers bare ground's emissivity near 8.8 µm; vapour dims the window's edges.
        quartz = 0.6 + 5 * float(np.exp(-(((band.wavelength - 8.8) / 0.7) ** 2)))
        vapour = 0.03 + 0.025 * min(abs(band.wavelength - 10.3), 2.2) ** 2
        return np.asarray(kelvin - quartz * bare - vapour * (kelvin - 280), np.float32)
