"""What EXIF and XMP say of an exposure: the camera, the time, the place and the gimbal."""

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

XMP_PACKET = re.compile(rb"<x:xmpmeta.*</x:xmpmeta>", re.DOTALL)
XMP_PROPERTY = re.compile(rb""":(\w{1,40})(?:=["']|>(?:\s*<rdf:\w+>)*)([^"'<]{1,80})""")
"""An attribute, or an element's text or first item. Cameras' XMP is often not well-formed XML."""
TIME = re.compile(r"(\d{4})\D(\d\d)\D(\d\d)\D(\d\d):(\d\d):(\d\d)")
Tag = ExifTags.Base


@dataclass(frozen=True)
class Tags:
    """Whatever is missing or broken is None."""

    size: tuple[int, int] | None = None
    make: str | None = None
    model: str | None = None
    focal_length: float | None = None
    description: str | None = None
    source: str | None = None
    """The lens or band by the maker's name for it, such as InfraredCamera or LWIR."""
    time: float | None = None
    """Seconds on the camera's clock."""
    position: Position | None = None
    altitude: float | None = None
    """Metres above the point of take-off."""
    pitch: float | None = None
    """Of the gimbal, in degrees: −90 is straight down."""
    yaw: float | None = None
    """Clockwise from north."""
    roll: float | None = None
    kelvin_per_count: float | None = None
    """FLIR's TLinear gain. Zero says that the counts are not linear in temperature."""

    def __or__(self, other: "Tags") -> "Tags":
        """These tags, with their gaps filled from the other's."""
        gaps = [each.name for each in fields(self) if getattr(self, each.name) is None]
        return replace(self, **{name: getattr(other, name) for name in gaps})


def read_tags(source: str | os.PathLike[str] | BinaryIO, page: int = 0) -> Tags:
    """Never fails: broken tags are no fault of the picture, and the decoder names a broken file."""
    with suppress(Exception):
        if not isinstance(source, str | os.PathLike):
            return _tags(*read_exif(source, page))
        if os.path.isfile(source):
            with open(source, "rb") as file:
                return _tags(*read_exif(file, page))
    return Tags()


def valid_position(longitude: float | None, latitude: float | None) -> Position | None:
    """None if it is off the Earth, or the zeros of a receiver with no fix."""
    if longitude is None or latitude is None or not (longitude or latitude):
        return None
    return (longitude, latitude) if abs(latitude) < 90 and abs(longitude) <= 180 else None


def parse_time(text: str) -> float | None:
    with suppress(ValueError):
        if found := TIME.search(text):
            year, month, day, hour, minute, second = map(int, found.groups())
            moment = datetime(year, month, day, hour, minute, second)
            return (moment - datetime(1970, 1, 1)).total_seconds()
    return None


def read_exif(file: BinaryIO, page: int) -> tuple[tuple[int, int], Directory, Directory, bytes]:
    """The picture's size, its main and EXIF tags as one, its GPS tags, and its XMP packet."""
    file.seek(0)
    head = file.read(4)
    file.seek(0)
    if head.startswith(TIFF_HEADS):  # Pillow reads the tags of any TIFF, but cannot open every one.
        import tifffile

        exif = Image.Exif()
        with tifffile.TiffFile(file) as tiff:
            exif.bigtiff, exif.endian = tiff.is_bigtiff, tiff.byteorder
            exif.load_from_fp(file, tiff.pages[page].offset)
        size, xmp = (exif[Tag.ImageWidth], exif[Tag.ImageLength]), exif.get(Tag.XMLPacket, b"")
        xmp = xmp[0] if isinstance(xmp, tuple) and len(xmp) == 1 else xmp
    else:
        image = open_image(file)
        # The base class reads the header alone, where the PNG reader would decode every pixel.
        size, exif, xmp = image.size, Image.Image.getexif(image), image.info.get("xmp", b"")
        if not xmp and (hidden := XMP_PACKET.search(image.info.get("exif", b""))):
            xmp = hidden[0]  # As an XT2 stores it.
    main: Directory = {}
    gps: Directory = {}
    with suppress(Exception):
        main |= exif
        main |= exif.get_ifd(ExifTags.IFD.Exif)
    with suppress(Exception):
        gps |= exif.get_ifd(ExifTags.IFD.GPSInfo)
    return size, main, gps, xmp.encode() if isinstance(xmp, str) else bytes(xmp)


def _tags(size: tuple[int, int], main: Directory, gps: Directory, packet: bytes) -> Tags:
    xmp = {
        name.decode().lower(): value.decode(errors="replace")
        for name, value in XMP_PROPERTY.findall(packet)
        if value.strip()
    }
    position = None
    with suppress(Exception):
        position = _position(gps)

    def number(*names: str) -> float | None:
        return next((_number(xmp[name]) for name in names if name in xmp), None)

    time = parse_time(str(main.get(Tag.DateTimeOriginal)))
    if time is not None:
        time += _number(f"0.{_text(main.get(Tag.SubsecTimeOriginal))}") or 0
    return Tags(
        size=size,
        make=_text(main.get(Tag.Make)),
        model=_text(main.get(Tag.Model)),
        focal_length=_number(main.get(Tag.FocalLength)),
        description=_text(main.get(Tag.ImageDescription)),
        source=_text(xmp.get("imagesource") or xmp.get("bandname")),
        time=time,
        position=position
        or valid_position(number("gpslongitude", "gpslongtitude"), number("gpslatitude")),
        altitude=number("relativealtitude", "abovegroundaltitude"),
        pitch=number("gimbalpitchdegree"),
        yaw=number("gimbalyawdegree"),
        roll=number("gimbalrolldegree"),
        kelvin_per_count=number("tlineargain"),
    )


def _position(gps: Directory) -> Position | None:
    longitude, latitude = (
        sum(float(part) / 60**place for place, part in enumerate(gps[key]))
        * (-1 if gps[key - 1].upper().startswith(("S", "W")) else 1)
        for key in (ExifTags.GPS.GPSLongitude, ExifTags.GPS.GPSLatitude)
    )
    return valid_position(longitude, latitude)


def _text(value: object) -> str | None:
    return value.partition("\0")[0].strip() or None if isinstance(value, str) else None


def _number(value: Any) -> float | None:
    with suppress(TypeError, ValueError, ZeroDivisionError):
        if math.isfinite(number := float(value)):
            return number
    return None
