"""List each module of a flight once, with its address and one verdict from all its views.

A *table* is a block of adjacent modules. A *plane* is the pixel grid that overlapping frames share:
the mosaic, or else a set of frames that could not be joined to it. A module's *lift* is how much
warmer it is than the cooler modules of its frame. `grid` explains what an *outline* is.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import cast

import numpy as np
from scipy import ndimage

from pvjax.data.sources.listing import class_key
from pvjax.field import geometry
from pvjax.field.findings import Finding, Sighting, frame_counter, locate, merge
from pvjax.field.flight import Flight
from pvjax.field.frames import Frame, group_by_plane
from pvjax.field.modules import coverage, grid, patterns
from pvjax.field.modules.addresses import Address, assign_addresses
from pvjax.field.modules.crops import WARM_GREYS, WARM_KELVIN, Crop, combine
from pvjax.field.modules.examiner import Examiner, FrameModules, is_whole
from pvjax.field.modules.identity import PlacedFrame, match_modules
from pvjax.field.modules.severity import WARM_MODULE_LABEL
from pvjax.field.modules.spots import Spot
from pvjax.field.modules.strings import warm_strings
from pvjax.field.modules.verdict import Verdict, threshold_score
from pvjax.field.progress import track

MAX_VIEWS = 15
BATCH_SIZE = 256
STRING_SEVERITY = 2
MIN_SPOT_FRACTION = 1 / 3
"""A hot spot without an outline must show in this fraction of the frames over it.
It must also show in at least two, unless only one frame covers it."""
MAX_PLANT_LIFT = 0.5
"""The most that counts as a plant's usual lift, so that many warm strings cannot pass as normal."""


@dataclass(frozen=True)
class Sample:
    """A frame, and the modules that were found in it. It is unrelated to `pvjax.Sample`."""

    frame: Frame
    found: FrameModules


@dataclass(frozen=True)
class UninspectedArea:
    """The panels on one plane that no frame outlined.

    Attributes:
        frames: The frames of that plane.
        rings: The area, in the plane's pixels.
        modules: About how many modules it has room for.
    """

    frames: list[Frame]
    rings: coverage.Rings
    modules: int


@dataclass(frozen=True)
class View:
    """One module as one frame shows it.

    Attributes:
        frame: The frame.
        outline: The module in the frame's pixels, [3, 2].
        crop: Its crop, the same way up as in the module's other views.
        frame_outlines: All outlines of the frame, [N, 3, 2].
    """

    frame: Frame
    outline: np.ndarray
    crop: Crop
    frame_outlines: np.ndarray

    @property
    def mosaic_corners(self) -> np.ndarray | None:
        """The module's corners on the mosaic, [4, 2], or None if the frame is not on it."""
        if self.frame.to_mosaic is None:
            return None
        return geometry.project(self.frame.to_mosaic, grid.corners(self.outline))


@dataclass(frozen=True)
class Module:
    """One physical module.

    Attributes:
        table: Its table's number, from 1.
        row: Its row in the table, from 1.
        column: Its column in the table, from 1.
        views: Its best views, starting with the one nearest to the centre of its frame.
        crop: The median of those views.
        verdict: The judgement of that median.
        fault_views: For a faulty module, the views in which a fault is more likely than not.
        string: The name of the warm string that it is part of, if any.
        cause: The cause of its fault, if the visible image confirms one.
    """

    table: int
    row: int
    column: int
    views: list[View]
    crop: Crop
    verdict: Verdict
    fault_views: Sequence[View] = ()
    string: str | None = None
    cause: str | None = None

    @property
    def name(self) -> str:
        """Its address, such as T7-R3-C12."""
        return f"T{self.table}-R{self.row}-C{self.column}"

    @property
    def is_only_in_string(self) -> bool:
        """Whether its only fault is that of its whole string."""
        return self.verdict.pattern in (patterns.WARM_STRING, patterns.WARM_TABLE)

    @property
    def centre(self) -> np.ndarray | None:
        """Its centre on the mosaic, or None if its frames are not on it."""
        corners = self.views[0].mosaic_corners
        return None if corners is None else corners.mean(axis=0)


ViewTable = dict[Address, list[View]]
"""The views of each module of a table."""


def survey(flight: Flight, samples: Sequence[Sample], examiner: Examiner) -> list[Module]:
    """Identify each module across the frames, and judge it from its best views.

    Args:
        flight: The stitched flight.
        samples: The modules that were found in each frame.
        examiner: The judge of the crops.

    Returns:
        The modules, sorted by table, row and column. Frames that are not on the mosaic have tables
        of their own, which come last.
    """
    entries = []
    for table, views_by_address in enumerate(_find_tables(flight, samples), 1):
        for (row, column), views in sorted(views_by_address.items()):
            entries.append((table, row, column, _best_views(views)))

    # Judge the median of each module's views.
    modules: list[Module] = []
    for start in track(range(0, len(entries), BATCH_SIZE), "Classifying modules"):
        batch = entries[start : start + BATCH_SIZE]
        crops = [combine([view.crop for view in views]) for *_, views in batch]
        verdicts = examiner.judge(crops)
        for (table, row, column, views), crop, verdict in zip(batch, crops, verdicts, strict=True):
            fault_views = _views_of_fault(views, examiner) if verdict.faulty else []
            modules.append(Module(table, row, column, views, crop, verdict, fault_views))
    if not modules:
        return []

    # Add what only the wider context shows: warm strings, and causes in visible light.
    plant_lift = min(np.median([_relative_lift(module.crop) for module in modules]), MAX_PLANT_LIFT)
    with_strings = []
    for _, members in groupby(modules, lambda module: module.table):
        with_strings += _mark_strings(list(members), plant_lift, examiner.confidence)
    return [_with_cause(module, flight) for module in with_strings]


def uninspected_areas(
    samples: Sequence[Sample], modules: Sequence[Module]
) -> list[UninspectedArea]:
    """Find the panels that no frame outlined. A gap in one frame does not count if another did."""
    outlines_of_frame = defaultdict(list)
    for module in modules:
        for view in module.views[:3]:
            on_plane = grid.transform(view.frame.to_plane, view.outline)
            outlines_of_frame[view.frame.name].append(on_plane)

    areas = []
    for plane in _samples_by_plane(samples):
        frames, gaps, inspected = [], [], []
        for sample in plane:
            frame = sample.frame
            frames.append(frame)
            gaps.append(coverage.FrameGaps(frame.to_plane, frame.size, sample.found.gaps))
            inspected += outlines_of_frame[frame.name]
        outlines = np.reshape(inspected, (-1, 3, 2))
        if rings := coverage.uninspected(gaps, outlines):
            areas.append(UninspectedArea(frames, rings, coverage.capacity(rings, outlines)))
    return areas


def findings_of(modules: Sequence[Module], flight: Flight) -> list[tuple[Finding, Module]]:
    """Return a finding for each fault, with its module, the worst first.

    A warm string is one finding, which is reported at its middle module.
    """
    groups = defaultdict(list)
    for module in modules:
        if module.verdict.faulty:
            groups[module.string if module.is_only_in_string else module.name].append(module)

    faults = []
    for group in groups.values():
        cells = np.array([(module.row, module.column) for module in group])
        middle = group[np.abs(cells - cells.mean(axis=0)).sum(axis=1).argmin()]
        faults.append((finding_of(middle, flight, len(group)), middle))
    return sorted(faults, key=lambda fault: finding_rank(fault[0], fault[1].verdict))


def finding_rank(finding: Finding, verdict: Verdict) -> tuple[float, ...]:
    """Return a key that sorts findings by their class, then by their size, then by their heat."""
    return -verdict.severity, -finding.modules, *verdict.rank


def unoutlined_findings(
    samples: Sequence[Sample], modules: Sequence[Module], flight: Flight, examiner: Examiner
) -> list[tuple[Finding, Verdict]]:
    """Merge the hot spots that frames show outside their outlines, and judge each one.

    A spot that few of the frames over it show is a glint, and is dropped. So is a spot on a module
    that other frames outlined, if that module is a finding already.
    """
    faulty_outlines = defaultdict(list)
    for module in modules:
        if module.verdict.faulty and not module.is_only_in_string:
            for view in module.views:
                on_plane = grid.transform(view.frame.to_plane, view.outline)
                faulty_outlines[view.frame.name].append(on_plane)

    sightings = []
    for plane in _samples_by_plane(samples):
        outlines = [each for sample in plane for each in faulty_outlines[sample.frame.name]]
        reported = np.reshape(outlines, (-1, 3, 2))
        for sample in plane:
            for spot in sample.found.spots:
                centre = geometry.project(sample.frame.to_plane, spot.centre)
                if not grid.holds(reported, centre).any():
                    sightings.append((sample.frame, spot))

    findings = []
    searched = replace(flight, frames=[sample.frame for sample in samples])
    for finding in merge(sightings, searched):
        is_seen_again = finding.seen > 1 or finding.covered <= 1
        if is_seen_again and finding.seen >= MIN_SPOT_FRACTION * finding.covered:
            findings.append((finding, examiner.judge_spot(cast(Spot, finding.sighting))))
    return findings


def finding_of(module: Module, flight: Flight, module_count: int = 1) -> Finding:
    """Describe a module as a finding, in the most central view in which a fault is likely.

    Args:
        module: The module at which the finding is reported.
        flight: The flight, which gives its position.
        module_count: The modules that the finding stands for. It is over 1 for a warm string.
    """
    view = (module.fault_views or module.views)[0]
    corners = grid.corners(view.outline)
    x0, y0 = corners.min(axis=0).tolist()
    x1, y1 = corners.max(axis=0).tolist()
    position, accuracy = locate(flight, view.frame, module.centre)
    return Finding(
        frame=view.frame,
        sighting=Sighting(module.verdict.label, module.verdict.score, (x0, y0, x1, y1)),
        seen=len(module.fault_views),
        covered=len(module.views),
        centre=module.centre,
        position=position,
        accuracy=accuracy,
        corners=corners,
        modules=module_count,
    )


def _samples_by_plane(samples: Sequence[Sample]) -> list[list[Sample]]:
    """Group the samples as `group_by_plane` groups their frames."""
    sample_of = {sample.frame.name: sample for sample in samples}
    groups = []
    for frames in group_by_plane([sample.frame for sample in samples]):
        groups.append([sample_of[frame.name] for frame in frames])
    return groups


def _find_tables(flight: Flight, samples: Sequence[Sample]) -> list[ViewTable]:
    """Return the tables of every plane, except those that too few of the frames over them show."""
    tables = []
    for plane in _samples_by_plane(samples):
        count_frames = frame_counter([sample.frame for sample in plane])
        on_mosaic = plane[0].frame.to_mosaic is not None
        north_up = flight.georeference.to_metres if on_mosaic and flight.georeference else np.eye(3)
        for table in _tables_on_plane(plane, north_up):
            actual_views = possible_views = 0
            for views in table.values():
                centre = geometry.project(views[0].frame.to_plane, views[0].outline[0])
                actual_views += len(views)
                possible_views += count_frames(centre)
            if actual_views >= coverage.MIN_SEEN_FRACTION * possible_views:
                tables.append(table)
    return tables


def _tables_on_plane(samples: Sequence[Sample], north_up: np.ndarray) -> list[ViewTable]:
    """Sort one plane's outlines into tables. `north_up` maps the plane to one with north on top."""
    samples = [sample for sample in samples if len(sample.found.outlines)]
    if not samples:
        return []

    # Map the outlines onto the plane. The drone turns between lines, so make them point one way.
    on_plane = [grid.transform(each.frame.to_plane, each.found.outlines) for each in samples]
    frame_ends = np.cumsum([len(outlines) for outlines in on_plane])[:-1]
    signs = np.split(grid.orientation_signs(np.concatenate(on_plane)), frame_ends)
    placed = []
    for sample, outlines, frame_signs in zip(samples, on_plane, signs, strict=True):
        outlines[:, 1:] *= frame_signs[:, None, None]
        from_plane = np.linalg.inv(sample.frame.to_plane)
        placed.append(PlacedFrame(outlines, from_plane, sample.frame.size))

    def make_view(frame_index: int, module_index: int) -> View:
        sample = samples[frame_index]
        outlines, crop = sample.found.outlines, sample.found.crops[module_index]
        if signs[frame_index][module_index] < 0:
            crop = crop.rotated()
        return View(sample.frame, outlines[module_index], crop, outlines)

    north_up_outlines = [grid.transform(north_up, frame.outlines) for frame in placed]
    tables = []
    for table in assign_addresses(match_modules(placed), north_up_outlines):
        views = {}
        for address, indices in table.items():
            views[address] = [make_view(*index) for index in indices]
        tables.append(views)
    return tables


def _best_views(views: list[View]) -> list[View]:
    """Keep the most central views, and only those of the whole module if there are any."""

    def distance_from_centre(view: View) -> float:
        return np.hypot(*view.outline[0] - geometry.centre(view.frame.size))

    whole = [view for view in views if is_whole(view.outline[None], view.frame.size)[0]]
    return sorted(whole or views, key=distance_from_centre)[:MAX_VIEWS]


def _views_of_fault(views: list[View], examiner: Examiner) -> list[View]:
    """Return the views in which, judged alone, a fault is more likely than not."""
    verdicts = examiner.judge([view.crop for view in views])
    pairs = zip(views, verdicts, strict=True)
    return [view for view, verdict in pairs if verdict.faulty or verdict.look_again]


def _string_threshold(crop: Crop) -> float:
    """Return by how many of this crop's greys a string must be warmer to be faulty."""
    return WARM_KELVIN / crop.kelvin_per_grey if crop.kelvin_per_grey else WARM_GREYS


def _relative_lift(crop: Crop) -> float:
    """Return a crop's `lift` as a multiple of its `_string_threshold`."""
    return crop.lift / _string_threshold(crop)


def _table_lifts(table: list[Module], plant_lift: float) -> np.ndarray:
    """Return each view's relative lift minus `plant_lift`, as [frames, rows, columns].

    It is NaN where a frame does not show a module, and in row and column 0, as both count from 1.
    """
    frame_numbers: dict[str, int] = {}
    for module in table:
        for view in module.views:
            frame_numbers.setdefault(view.frame.name, len(frame_numbers))
    rows = max(module.row for module in table) + 1
    columns = max(module.column for module in table) + 1
    lifts = np.full((len(frame_numbers), rows, columns), np.nan, np.float32)
    for module in table:
        if len(module.views) > 1:  # A single view could be of a glint or a cloud.
            for view in module.views:
                frame = frame_numbers[view.frame.name]
                lifts[frame, module.row, module.column] = _relative_lift(view.crop) - plant_lift
    return lifts


def _mark_strings(table: list[Module], plant_lift: float, confidence: float) -> list[Module]:
    """Name the runs of a table's modules that are warm together, and make those modules faulty."""
    warmth = warm_strings(_table_lifts(table, plant_lift))
    warmth[np.vectorize(threshold_score)(warmth) < confidence] = 0
    string_numbers, _ = ndimage.label(warmth)  # Runs in adjacent rows are one string.
    members = defaultdict(list)
    for module in table:
        members[string_numbers[module.row, module.column]].append(module)

    marked = []
    for module in table:
        number = string_numbers[module.row, module.column]
        if not number:
            marked.append(module)
            continue
        first, last = members[number][0], members[number][-1]
        if len(members[number]) >= 0.9 * len(table):
            name, pattern = f"T{module.table}", patterns.WARM_TABLE
        else:
            name, pattern = f"{first.name}..R{last.row}-C{last.column}", patterns.WARM_STRING

        # A module with a fault of its own, such as a hot spot, keeps that verdict. So does one
        # that is hot enough to be in a higher class than its string.
        own = module.verdict
        is_merely_warm = own.pattern == patterns.WARM_MODULE and own.severity <= STRING_SEVERITY
        if not own.faulty or is_merely_warm:
            ratio = float(warmth[module.row, module.column])
            greys = ratio * _string_threshold(module.crop)
            verdict = Verdict(
                label=WARM_MODULE_LABEL,
                score=threshold_score(ratio),
                faulty=True,
                contrast=greys,
                delta_k=module.crop.to_kelvin(greys),
                severity=STRING_SEVERITY,
                pattern=pattern,
            )
            module = replace(module, verdict=verdict, fault_views=module.views)
        marked.append(replace(module, string=name))
    return marked


def _with_cause(module: Module, flight: Flight) -> Module:
    """Set `cause` on a fault labelled shade, dirt or vegetation, if visible light shows a mark."""
    if not module.verdict.faulty or class_key(module.verdict.label) not in patterns.VISIBLE_CAUSES:
        return module
    marks = []
    for view in module.views[:3]:
        visible = flight.cameras.registered(view.frame)
        if visible is not None:
            marks.append(patterns.visible_mark(visible, view.outline, view.frame_outlines))
    if marks and np.median(marks) >= patterns.MIN_VISIBLE_MARK:
        return replace(module, cause=module.verdict.label)
    return module
