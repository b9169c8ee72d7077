"""GeoTIFF files, through rasterio."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parspec.arrays import Array
from parspec.data.content import Content, Hints, chosen, library, require_room
from parspec.data.stored import InFile, Values, is_large
from parspec.errors import InputError


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, bool]]:
    """Also whether it has coordinates, which only a warning tells."""
    rasterio = library("rasterio", "GeoTIFF")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with rasterio.open(path, driver="GTiff") as raster:
                kinds = [warning.category for warning in caught]
                yield raster, rasterio.errors.NotGeoreferencedWarning not in kinds
        except rasterio.errors.RasterioError as error:
            raise InputError(f"it is not a whole TIFF file ({error.__cause__ or error})") from None


def _rows(band: int, path: Path, rows: slice) -> Array:
    """Unpacked, and with NaN for what is missing."""
    with _opened(path) as (raster, _):
        window = rows.indices(raster.height)[:2], (0, raster.width)
        values = raster.read(band + 1, window=window, masked=True).astype(float).filled(np.nan)
        return np.asarray(values * raster.scales[band] + raster.offsets[band])


def _write_copy(path: Path, target: Path) -> None:
    """With the place, the scale and the mask that the files beside it give."""
    rasterio = library("rasterio", "GeoTIFF")
    with _opened(path) as (raster, _), rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True):
        library("rasterio.shutil", "GeoTIFF").copy(
            raster, target, driver="GTiff", compress="deflate"
        )


def read_geotiff(path: Path, hints: Hints) -> Content:
    """A band is named by its description, or by its number from 1."""
    with _opened(path) as (raster, is_placed):
        if raster.gcps[0] or raster.rpcs:
            raise InputError("it is placed by control points. Resample it, as with gdalwarp")
        if len(raster.subdatasets) > 1:
            raise InputError(
                f"it has {len(raster.subdatasets)} pages. Save the one that is meant on its own, "
                "as with gdal_translate"
            )
        require_room(raster.shape)
        has_sidecars = len(raster.files) > 1
        numbers = [str(band) for band in raster.indexes]
        names = [own or number for own, number in zip(raster.descriptions, numbers, strict=True)]
        is_numbered = hints.dataset in numbers
        band = numbers.index(hints.dataset) if is_numbered else names.index(chosen(names, hints))
        if "complex" in raster.dtypes[band]:
            raise InputError("it holds complex numbers")
        shape, transform, unit = raster.shape, raster.transform, raster.units[band] or ""
        length = "degrees" if raster.crs and raster.crs.is_geographic else ""
    values: Values
    if is_large(shape):
        values = InFile(path, shape, np.dtype(float), partial(_rows, band))
    else:
        values = _rows(band, path, slice(None))
    content = Content(values, dict.fromkeys("xy"), True, "y", kind="GeoTIFF")
    content.units = {"": unit, "x": length, "y": length}
    content.write_copy = partial(_write_copy, path) if has_sidecars else None
    if not is_placed:
        content.notes.append("it has no coordinates, so its first row is taken for the highest y")
    elif transform.b or transform.d:
        raise InputError("its grid is rotated. Resample it along the axes, as with gdalwarp")
    else:
        steps = {
            "x": (transform.c, transform.a, shape[1]),
            "y": (transform.f, transform.e, shape[0]),
        }
        content.flipped = "".join(name for name, (_, step, _) in steps.items() if step < 0)
        for name, (start, step, count) in steps.items():
            content.extents[name] = (
                min(start, start + step * count),
                max(start, start + step * count),
            )
    return content
