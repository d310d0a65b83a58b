"""The metadata of ImageJ and OME. `meta` has "imagej" or "ome", as tifffile's writer takes them."""

import re
from typing import Any
from xml.etree import ElementTree

from kronprec.io.picture import Picture

_MICRONS = {
    **dict.fromkeys(["um", "µm", "μm", "\\u00b5m", "micron", "microns", "micrometer", "micrometre"], 1.0),
    **dict.fromkeys(["å", "\\u00c5", "angstrom"], 1e-4),
    **dict.fromkeys(["inch", "inches", "in"], 25400.0),
    **{"pm": 1e-6, "nm": 1e-3, "nanometer": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "meter": 1e6},
}
_SECONDS = {"ms": 1e-3, "msec": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "hr": 3600.0}
#: ImageJ's keys for the layout and the calibration of the stored values, which would be false of the output.
_STORAGE = {
    "ImageJ",
    "images",
    "channels",
    "slices",
    "frames",
    "hyperstack",
    "order",
    "cf",
    *(f"c{n}" for n in range(5)),
}
#: Dots an inch or a centimetre say how to print a picture, unless they are finer than this many microns.
_PRINTED = 10.0
_FORBIDDEN = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def tagged_spacing(page: Any, imagej: dict[str, Any] | None) -> dict[str, float]:
    """Return the voxel's size in microns, by the resolution tags and ImageJ's description."""
    described = imagej or {}
    unit = described.get("unit") or {2: "inch", 3: "cm", 4: "mm", 5: "um"}.get(page.tags.valueof("ResolutionUnit"))
    # ImageJ leaves out a step of exactly 1.
    sizes = {"Z": described.get("spacing", "unit" in described and described.get("slices", 1) > 1)}
    for axis in "YX":
        dots, length = page.tags.valueof(f"{axis}Resolution", (0, 0))[:2]
        sizes[axis] = dots and length / dots
    units = {axis: str(described.get(f"{axis.lower()}unit", unit)).lower() for axis in sizes}
    spacing = {a: abs(size) * _MICRONS[units[a]] for a, size in sizes.items() if size and units[a] in _MICRONS}
    return {} if units["X"] in ("inch", "cm") and spacing.get("X", 0) > _PRINTED else spacing


def kept_imagej(described: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in described.items() if key not in _STORAGE}


def read_ome(xml: str, index: int) -> tuple[dict[str, Any], dict[str, float]]:
    """Return what to keep of one image's description, and its voxel's size in microns."""
    # tifffile makes a series only of an image that has pixels.
    images = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels/{*}TiffData/../..")
    pixels = images[index].find("{*}Pixels") if index < len(images) else None
    if pixels is None:
        return {}, {}
    kept: dict[str, Any] = {k: v for k, v in pixels.attrib.items() if k.startswith(("PhysicalSize", "TimeIncrement"))}
    kept |= {key: value for key, value in images[index].attrib.items() if key == "Name"}
    channels = [
        {key: value for key, value in channel.attrib.items() if key not in ("ID", "SamplesPerPixel")}
        for channel in pixels.findall("{*}Channel")
    ]
    spacing = {
        axis: size * _MICRONS[unit]
        for axis in "ZYX"
        if (size := float(kept.get(f"PhysicalSize{axis}", 0))) > 0
        and (unit := kept.get(f"PhysicalSize{axis}Unit", "µm").lower()) in _MICRONS
    }
    return kept | ({"Channel": channels} if any(channels) else {}), spacing


def as_imagej(picture: Picture) -> dict[str, Any]:
    """Return ImageJ's description in ASCII, with its own escapes. Info and Labels are stored apart, in Unicode."""

    def escaped(text: str) -> str:
        return re.sub(r"[^\0-\x7f]", lambda found: f"\\u{ord(found[0]):04X}", text)

    items = picture.meta["imagej"].items()
    return {escaped(k): escaped(v) if isinstance(v, str) and k not in ("Info", "Labels") else v for k, v in items}


def as_ome(picture: Picture) -> dict[str, Any]:
    """Return the picture's own description for OME, or one made from what ImageJ had."""
    sizes = dict(zip(picture.axes, picture.pixels.shape, strict=True))
    ome = dict(picture.meta["ome"]) if "ome" in picture.meta else _from_imagej(picture, sizes)
    if "Channel" in ome:  # A file need not describe every channel, but tifffile must.
        ome["Channel"] = (ome["Channel"] + [{}] * sizes.get("C", 1))[: sizes.get("C", 1)]
    return _for_xml(ome)


def _for_xml(value: Any) -> Any:
    """Return texts without the characters that XML forbids."""
    if isinstance(value, dict):
        return {key: _for_xml(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_for_xml, value))
    return _FORBIDDEN.sub("", value) if isinstance(value, str) else value


def _from_imagej(picture: Picture, sizes: dict[str, int]) -> dict[str, Any]:
    described = picture.meta.get("imagej", {})
    ome: dict[str, Any] = {f"PhysicalSize{a}": size for a, size in picture.spacing.items() if picture.unit == "µm"}
    if described.get("finterval") and (unit := described.get("tunit", "s")) in _SECONDS:
        ome["TimeIncrement"] = described["finterval"] * _SECONDS[unit]
    labels = described.get("Labels")
    if isinstance(labels, list) and len(labels) >= sizes.get("C", 1) > 1:  # ImageJ's channels vary fastest.
        ome["Channel"] = [{"Name": label} for label in labels[: sizes["C"]]]
    return ome
