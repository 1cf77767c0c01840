"""Render an inspection's HTML page. It embeds the crops, and links to the mosaics beside it."""

import base64
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np

from pvjax.field import geometry
from pvjax.field.findings import Finding, box_corners
from pvjax.field.flight import Flight
from pvjax.field.maps import ACCURACY_NOTE, SEVERITY_COLOURS
from pvjax.field.modules.patterns import PATTERNS
from pvjax.field.modules.plant import Module, UninspectedArea, finding_of
from pvjax.field.modules.verdict import Verdict
from pvjax.field.pictures import encode
from pvjax.field.progress import track
from pvjax.report.templating import template

MOSAIC, VISIBLE_MOSAIC = "mosaic.jpg", "mosaic_visible.jpg"
CROP_SIZE = (192, 192)
MAX_FINDINGS, MAX_LOOK_AGAIN = 500, 100
"""More cards than these would make the page too heavy to open. The CSV files have them all."""
NUMBERED_ON_MAP = 10
OUTLINE_COLOUR = (255, 59, 48)
COLOURS = (
    *("#ff2d2d", "#ffd60a", "#ff40ff", "#30d158", "#ff8c1a", "#8a5cff"),
    *("#00e5c0", "#ff9db5", "#b5651d", "#c6ff4d", "#3d5afe", "#a3003c"),
)
"""Colours that stand out on grey. The first ones belong to `PATTERNS`, in order."""


@dataclass(frozen=True)
class Fault:
    """A finding, and what an `Examiner` adds to it.

    Attributes:
        finding: Where it is.
        verdict: Its verdict, if an `Examiner` found it.
        module: Its module, if that has an outline.
    """

    finding: Finding
    verdict: Verdict | None = None
    module: Module | None = None

    @property
    def name(self) -> str:
        """Its pattern, or else the model's label."""
        if self.verdict and self.verdict.pattern:
            return self.verdict.pattern
        return self.finding.sighting.label


@dataclass(frozen=True)
class Card:
    """One entry of the page's gallery.

    Attributes:
        number: Its rank, from 1.
        fault: What it shows.
        strip: The strip of the map that it lies in, or None if it is off the mosaic.
        crops: A base64 JPEG of it for each band.
    """

    number: int
    fault: Fault
    strip: int | None
    crops: dict[str, str]


@dataclass
class LegendEntry:
    """The findings that share one pattern or label.

    Attributes:
        colour: Their colour on the map.
        count: How many there are.
        severities: How many have each severity class.
        deltas: Their temperature differences in kelvin, where known.
        outlines: Their modules, as SVG paths.
    """

    colour: str
    count: int = 0
    severities: Counter[int] = field(default_factory=Counter)
    deltas: list[float] = field(default_factory=list)
    outlines: list[str] = field(default_factory=list)


def render_page(
    name: str,
    flight: Flight,
    findings: Sequence[Fault] | None,
    modules: Sequence[Module] | None,
    uninspected: Sequence[UninspectedArea],
    summary: Sequence[str],
    problems: Sequence[str],
    files: Sequence[str],
    has_visible: bool,
) -> str:
    """Return the HTML of `report.html`.

    Args:
        name: The flight's name, for the title.
        flight: The frames, from which the crops are cut.
        findings: The faults in order, or None if no model was given.
        modules: Every module, or None if modules were not looked for.
        uninspected: The areas of panels in which no modules were found.
        summary: Sentences on how each step went.
        problems: Warnings and skipped files.
        files: The names of the data files to link to.
        has_visible: Whether there is a visible mosaic too.
    """
    all_modules = modules or []
    legend = _legend(findings or [], all_modules)
    across, down = _strip_counts(flight.size)
    mosaics = {"Thermal": MOSAIC}
    if has_visible:
        mosaics["Visible"] = VISIBLE_MOSAIC

    healthy = [module for module in all_modules if not module.verdict.faulty]
    look_again = [module for module in all_modules if module.verdict.look_again]
    look_again.sort(key=lambda module: module.verdict.rank)
    look_again_shown = []
    for module in look_again[:MAX_LOOK_AGAIN]:
        look_again_shown.append(Fault(finding_of(module, flight), module.verdict, module))

    gap_paths = []
    for area in uninspected:
        if area.frames[0].to_mosaic is not None:
            gap_paths += [_svg_path(ring) for ring in area.rings]

    # A table's name is drawn at its first module.
    table_labels = {}
    for module in reversed(all_modules):
        if module.centre is not None:
            table_labels[module.table] = module.centre

    return template("inspection.html", "pvjax.field").render(
        name=name,
        size=flight.size,
        across=across,
        down=down,
        north=_north_angle(flight),
        mosaics=mosaics,
        findings=None if findings is None else [fault.finding for fault in findings],
        modules=modules,
        healthy="".join(map(_module_path, healthy)),
        look_again=len(look_again),
        look_again_outlines="".join(map(_module_path, look_again)),
        look_again_cards=_cards(look_again_shown, flight),
        uninspected=sum(area.modules for area in uninspected),
        gaps="".join(gap_paths),
        tables=table_labels,
        patterns=legend,
        kelvin=any(entry.deltas for entry in legend.values()),
        cards=_cards((findings or [])[:MAX_FINDINGS], flight),
        numbered=NUMBERED_ON_MAP,
        severity_colours=SEVERITY_COLOURS,
        summary=summary,
        problems=problems,
        files=files,
        accuracy=ACCURACY_NOTE,
    )


def _assign_colours(names: set[str]) -> dict[str, str]:
    """Give a pattern its fixed colour, and a label that of its hash, or else the next free one."""
    colours: dict[str, str] = {}
    for name in sorted(names):
        start = PATTERNS.index(name) if name in PATTERNS else zlib.crc32(ascii(name).encode())
        choices = [COLOURS[(start + step) % len(COLOURS)] for step in range(len(COLOURS))]
        used = list(colours.values())
        colours[name] = min(choices, key=used.count)
    return colours


def _legend(faults: Sequence[Fault], modules: Sequence[Module]) -> dict[str, LegendEntry]:
    """Summarize the findings by their pattern or label."""
    legend: dict[str, LegendEntry] = {}
    colours = _assign_colours({fault.name for fault in faults})
    for fault in faults:
        entry = legend.setdefault(fault.name, LegendEntry(colours[fault.name]))
        entry.count += 1
        if fault.verdict:
            entry.severities[fault.verdict.severity] += 1
            if fault.verdict.delta_k is not None:
                entry.deltas.append(fault.verdict.delta_k)
    # A warm string is one finding, but each of its modules is outlined.
    for module in modules:
        if module.verdict.faulty:
            legend[module.verdict.pattern or ""].outlines.append(_module_path(module))
    return legend


def _module_path(module: Module) -> str:
    """Return a module's outline on the mosaic as an SVG path, which is empty if it is not on it."""
    corners = module.views[0].mosaic_corners
    return "" if corners is None else _svg_path(corners)


def _svg_path(points: np.ndarray) -> str:
    """Return a polygon [N, 2] as a closed SVG path."""
    return "M" + " ".join(f"{value:.0f}" for value in points.ravel()) + "Z"


def _strip_counts(size: geometry.Size) -> tuple[int, int]:
    """Return into how many strips a long mosaic is cut, across and down, to fill a screen."""
    aspect = size[0] / size[1]
    return max(round(np.sqrt(aspect / 1.5)), 1), max(round(np.sqrt(0.8 / aspect)), 1)


def _north_angle(flight: Flight) -> int | None:
    """Return the direction of north in degrees clockwise from the mosaic's top, if it is known."""
    if not flight.georeference:
        return None
    x, y = np.linalg.solve(flight.georeference.to_metres[:2, :2], [0, -1])
    return round(np.degrees(np.arctan2(x, -y)))


def _cards(faults: Sequence[Fault], flight: Flight) -> list[Card]:
    """Make a card for each fault, keeping their order."""
    # Visit the faults frame by frame, so that each frame is read once, and a video never rewinds.
    frame_order = {frame.name: index for index, frame in enumerate(flight.frames)}
    indices = sorted(range(len(faults)), key=lambda i: frame_order[faults[i].finding.frame.name])
    strip_counts = np.array(_strip_counts(flight.size))

    cards = []
    frame = None
    for index in track(indices, "Cutting crops"):
        finding = faults[index].finding
        if finding.frame is not frame:
            frame = finding.frame
            images = {"Thermal": flight.picture(frame)}
            visible = flight.cameras.registered(frame)
            if visible is not None:
                images["Visible"] = visible
        strip = None
        if finding.centre is not None:  # Only one axis is ever cut, so the other adds 0.
            cell = (finding.centre * strip_counts // flight.size).clip(0, strip_counts - 1)
            strip = int(cell.sum())
        crops = {band: _encode_crop(image, finding) for band, image in images.items()}
        cards.append(Card(index + 1, faults[index], strip, crops))
    return sorted(cards, key=lambda card: card.number)


def _encode_crop(image: np.ndarray, finding: Finding) -> str:
    """Return a base64 JPEG of the outlined fault, with enough context to find it on site."""
    box = np.reshape(finding.sighting.box, (2, 2))
    context = max(image.shape) / (6 if finding.modules == 1 else 2)
    side = max(1.5 * np.ptp(box, axis=0).max(), context)
    zoom = complex(CROP_SIZE[0] / side)
    to_crop = geometry.similarity(zoom, box.mean(axis=0), geometry.centre(CROP_SIZE))
    crop = geometry.warp(image, to_crop, CROP_SIZE).repeat(3 // image.shape[2], axis=2)
    crop *= geometry.coverage(geometry.size_of(image), to_crop, CROP_SIZE)[..., None]

    # Draw the outline a few pixels outside the fault, so that it hides none of it.
    corners = box_corners(finding.sighting.box) if finding.corners is None else finding.corners
    corners = geometry.project(to_crop, corners)
    outward = corners - corners.mean(axis=0)
    corners += 5 * outward / (np.linalg.norm(outward, axis=1, keepdims=True) + 1e-9)
    cv2.polylines(crop, [np.rint(corners).astype(np.int32)], True, OUTLINE_COLOUR, 1, cv2.LINE_AA)
    return base64.b64encode(encode(crop, ".jpg")).decode()
