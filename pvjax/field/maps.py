"""Rows with positions as GeoJSON and KML."""

import json
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from pvjax.field.gps import RECEIVER_ERROR
from pvjax.report.text import one_line

ACCURACY = (
    "Positions are fitted to the frames' GPS tags. Their accuracy is that fit's RMS error plus "
    f"{RECEIVER_ERROR:g} m assumed for the receiver: an estimate, not a survey. A position with no "
    "accuracy is the camera's, and the fault may lie anywhere in that frame."
)
SEVERITY_COLOURS = {1: "#ffd60a", 2: "#ff8c1a", 3: "#e5001e", None: "#ff3b30"}
Row = Mapping[str, Any]


def rounded(values: Any, digits: int) -> list[float | None]:
    return [None, None] if values is None else [round(float(value), digits) for value in values]


def geojson(rows: Sequence[Row], rings: Sequence[Any] | None = None) -> str:
    """RFC 7946: a polygon for a row with a ring, else a point, or null if it has no position."""
    features = []
    for row, ring in zip(rows, rings or [None] * len(rows), strict=True):
        shape = None
        if ring:
            shape = {"type": "Polygon", "coordinates": [ring]}
        elif row["longitude"] is not None:
            shape = {"type": "Point", "coordinates": [row["longitude"], row["latitude"]]}
        features.append(json.dumps({"type": "Feature", "geometry": shape, "properties": row}))
    head = f'{{"type": "FeatureCollection", "accuracy": {json.dumps(ACCURACY)}, "features": [\n'
    return head + ",\n".join(features) + "\n]}\n"


def kml(name: str, rows: Sequence[Row]) -> str:
    """A placemark for each finding, coloured by its severity. It names no icon to be fetched."""
    root = ElementTree.Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = _add(root, "Document")
    _add(document, "name", f"Inspection of {name}")
    _add(document, "description", ACCURACY)
    for grade, colour in SEVERITY_COLOURS.items():
        style = _add(_add(document, "Style", id=f"class{grade or ''}"), "IconStyle")
        _add(style, "color", f"ff{colour[5:]}{colour[3:5]}{colour[1:3]}")
    for row in rows:
        mark = _add(document, "Placemark")
        what = row.get("pattern", row["label"])
        _add(mark, "name", f"{row['id']}. {what} {row.get('module', '')}".rstrip())
        _add(mark, "styleUrl", f"#class{row.get('severity', '')}")
        fields = _add(mark, "ExtendedData")
        for key, value in row.items():
            if value is not None:  # Viewers show a value as HTML.
                _add(_add(fields, "Data", name=key), "value", escape(str(value)))
        if row["longitude"] is not None:
            _add(
                _add(mark, "Point"), "coordinates", f"{row['longitude']:.7f},{row['latitude']:.7f}"
            )
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, "unicode")


def _add(
    parent: ElementTree.Element, tag: str, text: str = "", /, **attributes: str
) -> ElementTree.Element:
    element = ElementTree.SubElement(parent, tag, attributes)
    element.text = one_line(text)
    return element
