"""Read what EXIF and XMP say about an exposure: its camera, time, position and gimbal angles."""

import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from datetime import datetime
from typing import Any, BinaryIO

from PIL import ExifTags, Image

from pvjax.pixels.pictures import TIFF_HEADS, open_image

Position = tuple[float, float]
"""Longitude, then latitude, in degrees of WGS 84."""
Directory = dict[int, Any]
"""EXIF values by their tag's number."""

XMP_PACKET = re.compile(rb"<x:xmpmeta.*</x:xmpmeta>", re.DOTALL)
XMP_PROPERTY = re.compile(rb""":(\w{1,40})(?:=["']|>(?:\s*<rdf:\w+>)*)([^"'<]{1,80})""")
"""Matches an attribute, or an element's text or first item. We use no XML parser because cameras
often write malformed XMP."""
TIME = re.compile(r"(\d{4})\D(\d\d)\D(\d\d)\D(\d\d):(\d\d):(\d\d)")
Tag = ExifTags.Base


@dataclass(frozen=True)
class Tags:
    """The metadata of one exposure. A missing or broken tag is None.

    Attributes:
        size: The picture's width and height.
        make: The camera's manufacturer.
        model: The camera's model.
        focal_length: In millimetres.
        description: EXIF's free text. DJI puts the palette or the original file name here.
        source: The manufacturer's name for the lens or band, such as InfraredCamera or LWIR.
        time: Seconds since 1970 on the camera's clock.
        position: Where the camera was.
        altitude: Metres above the take-off point.
        pitch: The gimbal's pitch in degrees, where −90 is straight down.
        yaw: The gimbal's heading in degrees, clockwise from north.
        roll: The gimbal's roll in degrees.
        kelvin_per_count: FLIR's TLinear gain. Zero means that counts are not linear in temperature.
    """

    size: tuple[int, int] | None = None
    make: str | None = None
    model: str | None = None
    focal_length: float | None = None
    description: str | None = None
    source: str | None = None
    time: float | None = None
    position: Position | None = None
    altitude: float | None = None
    pitch: float | None = None
    yaw: float | None = None
    roll: float | None = None
    kelvin_per_count: float | None = None

    def filled_from(self, other: "Tags") -> "Tags":
        """Return these tags, with each missing one taken from `other`."""
        missing = [each.name for each in fields(self) if getattr(self, each.name) is None]
        return replace(self, **{name: getattr(other, name) for name in missing})


@dataclass(frozen=True)
class RawMetadata:
    """A file's metadata before it is interpreted.

    Attributes:
        size: The picture's width and height.
        exif: The main directory and the EXIF directory, merged.
        gps: The GPS directory.
        xmp: The XMP packet, which may be empty.
    """

    size: tuple[int, int]
    exif: Directory
    gps: Directory
    xmp: bytes


def read_tags(source: str | os.PathLike[str] | BinaryIO, page: int = 0) -> Tags:
    """Read the tags of an image, or of one page of a TIFF stack.

    This never raises. Broken tags do not make the pixels unusable, and if the whole file is
    broken, the decoder reports it.
    """
    with suppress(Exception):
        if not isinstance(source, str | os.PathLike):
            return _interpret(read_metadata(source, page))
        if os.path.isfile(source):
            with open(source, "rb") as file:
                return _interpret(read_metadata(file, page))
    return Tags()


def valid_position(longitude: float | None, latitude: float | None) -> Position | None:
    """Return the position, unless it is incomplete, out of range, or the (0, 0) of no GPS fix."""
    if longitude is None or latitude is None or longitude == latitude == 0:
        return None
    if abs(latitude) < 90 and abs(longitude) <= 180:
        return longitude, latitude
    return None


def read_metadata(file: BinaryIO, page: int) -> RawMetadata:
    """Read the EXIF and XMP of an open image file, without decoding its pixels."""
    file.seek(0)
    head = file.read(4)
    file.seek(0)
    if head.startswith(TIFF_HEADS):  # Pillow reads the tags of any TIFF, but cannot open every one.
        import tifffile

        exif = Image.Exif()
        with tifffile.TiffFile(file) as tiff:
            exif.bigtiff, exif.endian = tiff.is_bigtiff, tiff.byteorder
            exif.load_from_fp(file, tiff.pages[page].offset)
        size = exif[Tag.ImageWidth], exif[Tag.ImageLength]
        xmp = exif.get(Tag.XMLPacket, b"")
        if isinstance(xmp, tuple) and len(xmp) == 1:
            xmp = xmp[0]
    else:
        image = open_image(file)
        size = image.size
        # The base class reads the header alone, where the PNG reader would decode every pixel.
        exif = Image.Image.getexif(image)
        xmp = image.info.get("xmp", b"")
        if not xmp and (packet := XMP_PACKET.search(image.info.get("exif", b""))):
            xmp = packet[0]  # A DJI XT2 stores its XMP inside the EXIF segment.

    # A broken directory must not cost us the others.
    merged: Directory = {}
    gps: Directory = {}
    with suppress(Exception):
        merged |= exif
        merged |= exif.get_ifd(ExifTags.IFD.Exif)
    with suppress(Exception):
        gps |= exif.get_ifd(ExifTags.IFD.GPSInfo)
    return RawMetadata(size, merged, gps, xmp.encode() if isinstance(xmp, str) else bytes(xmp))


def _interpret(metadata: RawMetadata) -> Tags:
    """Pick the tags that we use out of the raw metadata."""
    exif = metadata.exif
    xmp = {}
    for name, value in XMP_PROPERTY.findall(metadata.xmp):
        if value.strip():
            xmp[name.decode().lower()] = value.decode(errors="replace")

    def xmp_number(*names: str) -> float | None:
        for name in names:
            if name in xmp:
                return _to_number(xmp[name])
        return None

    position = None
    with suppress(Exception):
        position = _gps_position(metadata.gps)
    if position is None:
        longitude = xmp_number("gpslongitude", "gpslongtitude")  # DJI misspells it.
        position = valid_position(longitude, xmp_number("gpslatitude"))

    time = _parse_time(str(exif.get(Tag.DateTimeOriginal)))
    if time is not None:
        time += _to_number(f"0.{_to_text(exif.get(Tag.SubsecTimeOriginal))}") or 0

    return Tags(
        size=metadata.size,
        make=_to_text(exif.get(Tag.Make)),
        model=_to_text(exif.get(Tag.Model)),
        focal_length=_to_number(exif.get(Tag.FocalLength)),
        description=_to_text(exif.get(Tag.ImageDescription)),
        source=_to_text(xmp.get("imagesource") or xmp.get("bandname")),
        time=time,
        position=position,
        altitude=xmp_number("relativealtitude", "abovegroundaltitude"),
        pitch=xmp_number("gimbalpitchdegree"),
        yaw=xmp_number("gimbalyawdegree"),
        roll=xmp_number("gimbalrolldegree"),
        kelvin_per_count=xmp_number("tlineargain"),
    )


def _parse_time(text: str) -> float | None:
    """Convert an EXIF date and time to seconds since 1970, if it is valid."""
    with suppress(ValueError):
        if match := TIME.search(text):
            year, month, day, hour, minute, second = map(int, match.groups())
            moment = datetime(year, month, day, hour, minute, second)
            return (moment - datetime(1970, 1, 1)).total_seconds()
    return None


def _gps_position(gps: Directory) -> Position | None:
    """Convert EXIF's degrees, minutes, seconds and hemispheres to a position."""

    def signed_degrees(value_tag: int, hemisphere_tag: int) -> float:
        degrees = sum(float(value) / 60**power for power, value in enumerate(gps[value_tag]))
        return -degrees if gps[hemisphere_tag].upper().startswith(("S", "W")) else degrees

    longitude = signed_degrees(ExifTags.GPS.GPSLongitude, ExifTags.GPS.GPSLongitudeRef)
    latitude = signed_degrees(ExifTags.GPS.GPSLatitude, ExifTags.GPS.GPSLatitudeRef)
    return valid_position(longitude, latitude)


def _to_text(value: object) -> str | None:
    """Return a tag's text without its padding, or None if it has none."""
    if not isinstance(value, str):
        return None
    return value.partition("\0")[0].strip() or None


def _to_number(value: Any) -> float | None:
    """Return a tag as a finite number, or None if it is not one."""
    try:
        number = float(value)
    except (TypeError, ValueError, ZeroDivisionError):
        return None
    return number if math.isfinite(number) else None
