"""The inspection's HTML page. Crops are inside it, and the mosaics lie beside it."""

import base64
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np

from pvjax.field import geometry
from pvjax.field.findings import Finding, ring
from pvjax.field.flight import Flight
from pvjax.field.maps import ACCURACY, SEVERITY_COLOURS
from pvjax.field.modules.patterns import PATTERNS
from pvjax.field.modules.plant import Missed, Module, finding_of
from pvjax.field.pictures import encode
from pvjax.field.progress import track
from pvjax.report.templating import template

MOSAIC, VISIBLE_MOSAIC = "mosaic.jpg", "mosaic_visible.jpg"
CROP = 192
SHOWN = 500
"""More findings than this would make a page too heavy to open, and stay in the CSV file."""
NUMBERED, DOUBTED = 10, 100
MARK = (255, 59, 48)
COLOURS = (
    *("#ff2d2d", "#ffd60a", "#ff40ff", "#30d158", "#ff8c1a", "#8a5cff"),
    *("#00e5c0", "#ff9db5", "#b5651d", "#c6ff4d", "#3d5afe", "#a3003c"),
)
"""The first are those of `PATTERNS`. All stand out on grey."""


@dataclass(frozen=True)
class Card:
    number: int
    finding: Finding
    module: Module | None
    strip: int | None
    crops: dict[str, str]

    @property
    def name(self) -> str:
        return _name(self.finding, self.module)


@dataclass
class Pattern:
    colour: str
    count: int = 0
    severities: Counter[int] = field(default_factory=Counter)
    deltas: list[float] = field(default_factory=list)
    outlines: list[str] = field(default_factory=list)


def page(
    name: str,
    flight: Flight,
    findings: Sequence[tuple[Finding, Module | None]] | None,
    modules: Sequence[Module] | None,
    uninspected: Sequence[Missed],
    summary: Sequence[str],
    problems: Sequence[str],
    files: Sequence[str],
    has_visible: bool,
) -> str:
    patterns, (across, down) = _patterns(findings or [], modules or []), _strips(flight.size)
    doubted = sorted(
        (m for m in modules or [] if m.verdict.look_again), key=lambda m: m.verdict.rank
    )
    mapped = [gap for gap in uninspected if gap.frames[0].to_mosaic is not None]
    return template("inspection.html", "pvjax.field").render(
        name=name,
        size=flight.size,
        across=across,
        down=down,
        north=_north(flight),
        mosaics={"Thermal": MOSAIC} | ({"Visible": VISIBLE_MOSAIC} if has_visible else {}),
        findings=findings and [finding for finding, _ in findings],
        modules=modules,
        healthy="".join(_outline(module) for module in modules or [] if not module.verdict.faulty),
        doubted=len(doubted),
        doubted_outlines="".join(map(_outline, doubted)),
        doubted_cards=_cards([(finding_of(m, flight), m) for m in doubted[:DOUBTED]], flight),
        uninspected=sum(gap.modules for gap in uninspected),
        gaps="".join(_path(points) for gap in mapped for points in gap.area),
        tables={m.table: m.centre for m in reversed(modules or []) if m.centre is not None},
        patterns=patterns,
        kelvin=any(pattern.deltas for pattern in patterns.values()),
        cards=_cards((findings or [])[:SHOWN], flight),
        numbered=NUMBERED,
        severity_colours=SEVERITY_COLOURS,
        summary=summary,
        problems=problems,
        files=files,
        accuracy=ACCURACY,
    )


def _name(finding: Finding, module: Module | None) -> str:
    return (module and module.verdict.pattern) or finding.sighting.label


def _colours(names: set[str]) -> dict[str, str]:
    """A pattern's is fixed. A model's label has that of its hash, unless another label took it."""
    colours: dict[str, str] = {}
    for name in sorted(names):
        start = PATTERNS.index(name) if name in PATTERNS else zlib.crc32(ascii(name).encode())
        choices = [COLOURS[(start + step) % len(COLOURS)] for step in range(len(COLOURS))]
        colours[name] = min(choices, key=list(colours.values()).count)
    return colours


def _patterns(
    findings: Sequence[tuple[Finding, Module | None]], modules: Sequence[Module]
) -> dict[str, Pattern]:
    patterns: dict[str, Pattern] = {}
    colours = _colours({_name(*each) for each in findings})
    for finding, module in findings:
        name = _name(finding, module)
        pattern = patterns.setdefault(name, Pattern(colours[name]))
        pattern.count += 1
        if module:
            pattern.severities[module.verdict.severity] += 1
            if module.verdict.delta_k is not None:
                pattern.deltas.append(module.verdict.delta_k)
    for module in (module for module in modules if module.verdict.faulty):
        patterns[module.verdict.pattern or ""].outlines.append(_outline(module))
    return patterns


def _outline(module: Module) -> str:
    return _path(module.views[0].on_mosaic)


def _path(corners: np.ndarray | None) -> str:
    return "" if corners is None else f"M{' '.join(f'{x:.0f}' for x in corners.ravel())}Z"


def _strips(size: geometry.Size) -> tuple[int, int]:
    """Into how many a long mosaic is cut, across and down, so that it fills a screen or a sheet."""
    aspect = size[0] / size[1]
    return max(round(np.sqrt(aspect / 1.5)), 1), max(round(np.sqrt(0.8 / aspect)), 1)


def _north(flight: Flight) -> int | None:
    """In degrees, clockwise from the mosaic's top."""
    if not flight.georeference:
        return None
    x, y = np.linalg.solve(flight.georeference.to_metres[:2, :2], [0, -1])
    return round(np.degrees(np.arctan2(x, -y)))


def _cards(findings: Sequence[tuple[Finding, Module | None]], flight: Flight) -> list[Card]:
    """Frame by frame, so that each is read once, and a video from start to end."""
    order = {frame.name: index for index, frame in enumerate(flight.frames)}
    numbered = sorted(enumerate(findings, 1), key=lambda each: order[each[1][0].frame.name])
    cards, last, counts = [], None, np.array(_strips(flight.size))
    for number, (finding, module) in track(numbered, "Cutting crops"):
        if finding.frame is not last:
            last = finding.frame
            images = {"Thermal": flight.picture(last), "Visible": flight.cameras.registered(last)}
        strip = None
        if finding.centre is not None:
            strip = int((finding.centre * counts // flight.size).clip(0, counts - 1).sum())
        crops = {band: _crop(i, finding) for band, i in images.items() if i is not None}
        cards.append(Card(number, finding, module, strip, crops))
    return sorted(cards, key=lambda card: card.number)


def _crop(image: np.ndarray, finding: Finding) -> str:
    """The fault, outlined, with enough around it to find the module, as a base64 JPEG."""
    ends = np.reshape(finding.sighting.box, (2, 2))
    side = max(
        1.5 * np.ptp(ends, axis=0).max(), max(image.shape) / (6 if finding.modules == 1 else 2)
    )
    into = geometry.similarity(
        complex(CROP / side), ends.mean(axis=0), geometry.centre((CROP, CROP))
    )
    crop = geometry.warp(image, into, (CROP, CROP)).repeat(3 // image.shape[2], axis=2)
    crop *= geometry.coverage(geometry.size_of(image), into, (CROP, CROP))[..., None]
    corners = ring(finding.sighting.box) if finding.corners is None else finding.corners
    corners = geometry.project(into, corners)
    outward = corners - corners.mean(axis=0)
    corners += 5 * outward / (np.linalg.norm(outward, axis=1, keepdims=True) + 1e-9)
    cv2.polylines(crop, [np.rint(corners).astype(np.int32)], True, MARK, 1, cv2.LINE_AA)
    return base64.b64encode(encode(crop, ".jpg")).decode()
