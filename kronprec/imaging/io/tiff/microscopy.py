"""The metadata of ImageJ and OME. `meta` has "imagej" or "ome", as tifffile's writer takes them.

With "imagej" come its "display" ranges, in calibrated values, and any "nonlinear" calibration, which is not applied.
"""

from __future__ import annotations

import re
from dataclasses import replace
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from kronprec.imaging.io.picture import Encoding, Picture

if TYPE_CHECKING:
    from tifffile import TiffPage

_MICRONS = {
    **dict.fromkeys(["um", "µm", "μm", "\\u00b5m", "micron", "microns", "micrometer", "micrometre"], 1.0),
    **dict.fromkeys(["å", "\\u00c5", "angstrom"], 1e-4),
    **dict.fromkeys(["inch", "inches", "in"], 25400.0),
    **{"pm": 1e-6, "nm": 1e-3, "nanometer": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "meter": 1e6},
}
_SECONDS = {"ms": 1e-3, "msec": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "hr": 3600.0}
#: ImageJ's keys for the layout, the calibration and the display of the stored values.
_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack", "order")
_CALIBRATION = ("cf", "c0", "c1", "c2", "c3", "c4")
_DISPLAY = ("min", "max", "Ranges")
#: Dots an inch or a centimetre say how to print a picture, unless they are finer than this many microns.
_PRINTED = 10.0
_FORBIDDEN = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def tagged_spacing(page: TiffPage, imagej: dict[str, Any] | None) -> dict[str, float]:
    """Return the voxel's size in microns, by the resolution tags and ImageJ's description."""
    described = imagej or {}
    unit = described.get("unit") or {2: "inch", 3: "cm", 4: "mm", 5: "um"}.get(page.tags.valueof("ResolutionUnit"))
    # ImageJ leaves out a step of exactly 1.
    sizes = {"Z": described.get("spacing", "unit" in described and described.get("slices", 1) > 1)}
    for axis in "YX":
        dots, length = page.tags.valueof(f"{axis}Resolution", (0, 0))[:2]
        sizes[axis] = length / dots if dots else 0
    units = {axis: str(described.get(f"{axis.lower()}unit", unit)).lower() for axis in sizes}
    spacing = {a: abs(size) * _MICRONS[units[a]] for a, size in sizes.items() if size and units[a] in _MICRONS}
    return {} if units["X"] in ("inch", "cm") and spacing.get("X", 0) > _PRINTED else spacing


def calibration(described: dict[str, Any]) -> tuple[float, float]:
    """Return the scale and the zero of a straight line, by which ImageJ also stores signed integers."""
    return (described.get("c1", 1), described.get("c0", 0)) if described.get("cf") == 0 else (1, 0)


def kept_imagej(described: dict[str, Any]) -> dict[str, object]:
    """Return ImageJ's part of `meta`."""
    scale, zero = calibration(described)
    nonlinear = (*_CALIBRATION, "vunit") if described.get("cf") else ()
    dropped = {*_LAYOUT, *_CALIBRATION, *_DISPLAY, *nonlinear}
    return {
        "imagej": {key: value for key, value in described.items() if key not in dropped},
        "display": {key: zero + scale * np.asarray(described[key], float) for key in _DISPLAY if key in described},
        "nonlinear": {key: described[key] for key in nonlinear if key in described},
    }


def read_ome(xml: str, index: int) -> tuple[dict[str, object], dict[str, float]]:
    """Return what to keep of one image's description, and its voxel's size in microns."""
    # tifffile makes a series only of an image that has pixels.
    images = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels/{*}TiffData/../..")
    pixels = images[index].find("{*}Pixels") if index < len(images) else None
    if pixels is None:
        return {}, {}
    kept: dict[str, object] = {
        k: v for k, v in pixels.attrib.items() if k.startswith(("PhysicalSize", "TimeIncrement"))
    }
    kept |= {key: value for key, value in images[index].attrib.items() if key == "Name"}
    channels = [
        {key: value for key, value in channel.attrib.items() if key not in ("ID", "SamplesPerPixel")}
        for channel in pixels.findall("{*}Channel")
    ]
    if any(channels):
        kept["Channel"] = channels
    spacing = {}
    for axis in "ZYX":
        size = float(pixels.get(f"PhysicalSize{axis}", 0))
        unit = pixels.get(f"PhysicalSize{axis}Unit", "µm").lower()
        if size > 0 and unit in _MICRONS:
            spacing[axis] = size * _MICRONS[unit]
    return kept, spacing


def with_voxel_size(picture: Picture) -> Picture:
    """Return a new picture with the `meta` that states its voxel's size: ImageJ's where that can, or else OME's."""
    spacing = {axis: size for axis, size in picture.spacing.items() if axis in picture.axes}
    if picture.unit != "µm" or not {"Y", "X"} <= set(spacing):
        return picture
    meta: dict[str, object] = {"resolution": ((1 / spacing["X"], 1 / spacing["Y"]), 1)}
    if set(picture.axes) - {"C"} == set(spacing):
        meta["imagej"] = {"unit": "um"} | ({"spacing": spacing["Z"]} if "Z" in spacing else {})
        return replace(picture, meta=meta)
    # ImageJ would take a step that is not stated for 1.
    meta["ome"] = {f"PhysicalSize{axis}": size for axis, size in spacing.items()}
    return replace(picture, axes=re.sub("[QI]", "Z", picture.axes), meta=meta)


def as_imagej(picture: Picture) -> dict[str, object]:
    """Return ImageJ's description in ASCII, with its own escapes. Info and Labels are stored apart, in Unicode."""

    def escaped(text: str) -> str:
        return re.sub(r"[^\0-\x7f]", lambda found: f"\\u{ord(found[0]):04X}", text)

    meta = picture.meta
    encoding = picture.encoding or Encoding(picture.pixels.dtype)
    stored = {key: encoding.encode(values).tolist() for key, values in meta.get("display", {}).items()}
    if picture.pixels.dtype.kind != "f":  # ImageJ calibrates integers only.
        stored |= meta["nonlinear"] if encoding.plain else {"cf": 0, "c0": encoding.zero, "c1": encoding.scale}
    defaults = {"vunit": "Gray Value"} if "cf" in stored else {}
    items = (defaults | meta["imagej"] | stored).items()
    return {escaped(k): escaped(v) if isinstance(v, str) and k not in ("Info", "Labels") else v for k, v in items}


def as_ome(picture: Picture) -> dict[str, object]:
    """Return the picture's own description for OME, or one made from what ImageJ had."""
    sizes = dict(zip(picture.axes, picture.pixels.shape, strict=True))
    ome = dict(picture.meta["ome"]) if "ome" in picture.meta else _from_imagej(picture, sizes)
    if "Channel" in ome:  # A file need not describe every channel, but tifffile must.
        count = sizes.get("C", 1)
        padded = ome["Channel"] + [{}] * count
        ome["Channel"] = padded[:count]
    return {key: _for_xml(value) for key, value in ome.items()}


def _for_xml(value: object) -> object:
    """Return texts without the characters that XML forbids."""
    if isinstance(value, dict):
        return {key: _for_xml(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_for_xml, value))
    return _FORBIDDEN.sub("", value) if isinstance(value, str) else value


def _from_imagej(picture: Picture, sizes: dict[str, int]) -> dict[str, Any]:
    described = picture.meta.get("imagej", {})
    ome: dict[str, Any] = {f"PhysicalSize{a}": size for a, size in picture.spacing.items() if picture.unit == "µm"}
    unit = described.get("tunit", "s")
    if described.get("finterval") and unit in _SECONDS:
        ome["TimeIncrement"] = described["finterval"] * _SECONDS[unit]
    labels = described.get("Labels")
    count = sizes.get("C", 1)
    if isinstance(labels, list) and count > 1 and len(labels) >= count:  # ImageJ's channels vary fastest.
        ome["Channel"] = [{"Name": label} for label in labels[:count]]
    return ome
