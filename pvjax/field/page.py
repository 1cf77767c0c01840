"""The inspection's HTML page. Crops are inside it, and the mosaics lie beside it."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import jinja2
import numpy as np

from pvjax.field import geometry
from pvjax.field.findings import Box, Finding
from pvjax.field.flight import Flight
from pvjax.field.pictures import encode
from pvjax.field.progress import track

MOSAIC, VISIBLE_MOSAIC = "mosaic.jpg", "mosaic_visible.jpg"
CROP = 192
SHOWN = 500
"""More findings than this would make a page too heavy to open, and stay in the CSV file."""
MARK = (255, 59, 48)


@dataclass(frozen=True)
class Card:
    finding: Finding
    crops: dict[str, str]


def page(
    name: str,
    flight: Flight,
    findings: Sequence[Finding] | None,
    summary: Sequence[str],
    problems: Sequence[str],
    accuracy: str,
    has_visible: bool,
) -> str:
    templates = jinja2.Environment(
        loader=jinja2.ChoiceLoader(
            [jinja2.PackageLoader("pvjax.field"), jinja2.PackageLoader("pvjax.report")]
        ),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("inspection.html").render(
        name=name,
        size=flight.size,
        mosaics={"Thermal": MOSAIC} | ({"Visible": VISIBLE_MOSAIC} if has_visible else {}),
        findings=findings,
        cards=[_card(each, flight) for each in track((findings or [])[:SHOWN], "Cutting crops")],
        summary=summary,
        problems=problems,
        accuracy=accuracy,
    )


def _card(finding: Finding, flight: Flight) -> Card:
    frame, cameras = finding.frame, flight.cameras
    images = {"Thermal": flight.picture(frame), "Visible": cameras.registered(frame)}
    box = finding.sighting.box
    return Card(finding, {band: _crop(i, box) for band, i in images.items() if i is not None})


def _crop(image: np.ndarray, box: Box) -> str:
    """The box, outlined, with enough around it to find the module, as a base64 JPEG."""
    ends = np.reshape(box, (2, 2))
    side = max(1.5 * np.ptp(ends, axis=0).max(), max(image.shape) / 6)
    into = geometry.similarity(
        complex(CROP / side), ends.mean(axis=0), geometry.centre((CROP, CROP))
    )
    crop = geometry.warp(image, into, (CROP, CROP)).repeat(3 // image.shape[2], axis=2)
    crop *= geometry.coverage(geometry.size_of(image), into, (CROP, CROP))[..., None]
    low, high = geometry.project(into, ends).astype(int) + np.array([[-4], [4]])
    cv2.rectangle(crop, low.tolist(), high.tolist(), MARK, 2)
    return base64.b64encode(encode(crop, ".jpg")).decode()
