"""Write findings and modules as GeoJSON and KML, for GIS programs and Google Earth."""

import json
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from pvjax.console import one_line
from pvjax.field.gps import RECEIVER_ERROR

ACCURACY_NOTE = (
    "Positions are fitted to the frames' GPS tags. Their accuracy is that fit's RMS error plus "
    f"{RECEIVER_ERROR:g} m assumed for the receiver: an estimate, not a survey. A position with no "
    "accuracy is the camera's, and the fault may lie anywhere in that frame."
)
SEVERITY_COLOURS = {1: "#ffd60a", 2: "#ff8c1a", 3: "#e5001e", None: "#ff3b30"}

Row = Mapping[str, Any]
"""A finding or a module by column. Its `longitude` and `latitude` are None if they are unknown."""


def round_coordinates(values: Any, digits: int) -> list[float | None]:
    """Round a sequence of coordinates for output. A missing point gives two empty cells."""
    if values is None:
        return [None, None]
    return [round(float(value), digits) for value in values]


def geojson(rows: Sequence[Row], rings: Sequence[Any] | None = None) -> str:
    """Return a GeoJSON feature collection (RFC 7946), with one feature per line.

    Args:
        rows: The features' properties.
        rings: For each row, its polygon as a closed list of [longitude, latitude], or None. A row
            without a ring becomes a point, or has no geometry if it has no position either.
    """
    features = []
    for row, ring in zip(rows, rings or [None] * len(rows), strict=True):
        shape = None
        if ring:
            shape = {"type": "Polygon", "coordinates": [ring]}
        elif row["longitude"] is not None:
            shape = {"type": "Point", "coordinates": [row["longitude"], row["latitude"]]}
        features.append(json.dumps({"type": "Feature", "geometry": shape, "properties": row}))
    accuracy = json.dumps(ACCURACY_NOTE)
    head = f'{{"type": "FeatureCollection", "accuracy": {accuracy}, "features": [\n'
    return head + ",\n".join(features) + "\n]}\n"


def kml(name: str, rows: Sequence[Row]) -> str:
    """Return a KML document with a placemark for each finding, coloured by its severity.

    The document names no icon, so a viewer has nothing to download.

    Args:
        name: The flight's name, for the title.
        rows: The rows of `findings.csv`.
    """
    root = ElementTree.Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = _add_child(root, "Document")
    _add_child(document, "name", f"Inspection of {name}")
    _add_child(document, "description", ACCURACY_NOTE)
    for severity, colour in SEVERITY_COLOURS.items():
        style = _add_child(document, "Style", id=f"class{severity or ''}")
        red, green, blue = colour[1:3], colour[3:5], colour[5:]
        _add_child(_add_child(style, "IconStyle"), "color", f"ff{blue}{green}{red}")

    for row in rows:
        placemark = _add_child(document, "Placemark")
        fault = row.get("pattern", row["label"])
        _add_child(placemark, "name", f"{row['id']}. {fault} {row.get('module') or ''}".rstrip())
        _add_child(placemark, "styleUrl", f"#class{row.get('severity', '')}")
        fields = _add_child(placemark, "ExtendedData")
        for key, value in row.items():
            if value is not None:  # Viewers render a value as HTML, so it is escaped twice.
                _add_child(_add_child(fields, "Data", name=key), "value", escape(str(value)))
        if row["longitude"] is not None:
            point = _add_child(placemark, "Point")
            _add_child(point, "coordinates", f"{row['longitude']:.7f},{row['latitude']:.7f}")
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, "unicode")


def _add_child(
    parent: ElementTree.Element, tag: str, text: str = "", /, **attributes: str
) -> ElementTree.Element:
    """Append an element, spelling out any control characters, which XML forbids."""
    element = ElementTree.SubElement(parent, tag, attributes)
    element.text = one_line(text)
    return element
