"""One random labelled set, written as each tool writes it, gives the same boxes and masks."""

import base64
import csv
import io
import itertools
import json
from xml.sax.saxutils import escape, quoteattr

import numpy as np
import pytest
from faster_coco_eval.core import mask as coco_mask
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

from pvjax.data.check import open_source

H, W = 24, 40
CLASSES = ("Zellbrüche", "hot & dry", "热斑")
COLOURS = [(0, 0, 0), (250, 50, 83), (51, 221, 255), (85, 85, 85)]
NAMES = ["a 1.png", "b.2.png", "c.png"]


def scenes(seed, ragged):
    """For each image its (class, mask) objects, which never touch. Ragged ones have holes."""
    rng, found = np.random.default_rng(seed), []
    for number in range(len(NAMES)):
        objects = []
        for left in range(0, W, 10)[: 4 - 2 * number]:
            (y0, y1), (x0, x1) = (np.sort(rng.choice(n, 2, replace=False)) for n in (H + 1, 10))
            mask = np.zeros((H, W), bool)
            mask[y0:y1, left + x0 : left + x1] = rng.random((y1 - y0, x1 - x0)) < 1 - 0.3 * ragged
            mask[y0, left + x0] = True
            objects.append((len(objects) % len(CLASSES), mask))
        found.append(objects)
    return found


def box(mask):
    y, x = np.nonzero(mask)
    return [int(v) for v in (x.min(), y.min(), x.max() + 1, y.max() + 1)]


def ring(mask):
    x0, y0, x1, y1 = box(mask)
    return [[x0, y0], [x1, y0], [x1, y1], [x0, y1]]


def crop(mask):
    x0, y0, x1, y1 = box(mask)
    return mask[y0:y1, x0:x1]


def runs(flat):
    return [0] * int(flat[0]) + [len(list(run)) for _, run in itertools.groupby(flat)]


def png(pixels, palette=None):
    image = Image.fromarray(np.asarray(pixels, np.uint8))
    if palette:
        image.putpalette(np.ravel(palette).tolist())
    image.save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def table(rows):
    csv.writer(file := io.StringIO()).writerows(rows)
    return file.getvalue()


def each(pattern, content):
    return lambda data: {
        pattern.format(name[:-4]): content(objects)
        for name, objects in zip(NAMES, data, strict=True)
    }


def plus(files, writer):
    return lambda data: writer(data) | files


def yolo(numbers):
    lines = each("labels/{}.txt", lambda xs: "".join(f"{k} {numbers(m)}\n" for k, m in xs))
    return plus({"data.yaml": f"names: {list(CLASSES)}"}, lines)


def yolo_box(mask):
    x0, y0, x1, y1 = box(mask)
    return f"{(x0 + x1) / 2 / W} {(y0 + y1) / 2 / H} {(x1 - x0) / W} {(y1 - y0) / H}"


def yolo_ring(mask):
    return " ".join(f"{x / W:.8f} {y / H:.8f}" for x, y in ring(mask))


def voc(objects):
    form = "<bndbox><xmin>{}</xmin><ymin>{}</ymin><xmax>{}</xmax><ymax>{}</ymax></bndbox></object>"
    things = (
        f"<object><name>{escape(CLASSES[k])}</name>{form.format(*box(m))}" for k, m in objects
    )
    return f"<annotation>{''.join(things)}</annotation>"


def coco(segmentation):
    def write(data):
        things = [
            {"image_id": i, "category_id": k + 5, "segmentation": segmentation(m)}
            | {"bbox": [*box(m)[:2], *crop(m).shape[::-1]], "area": int(m.sum())}
            for i, objects in enumerate(data)
            for k, m in objects
        ]
        images = [{"id": i, "file_name": x, "width": W, "height": H} for i, x in enumerate(NAMES)]
        categories = [{"id": k + 5, "name": name} for k, name in enumerate(CLASSES)]
        return {"all.json": {"images": images, "annotations": things, "categories": categories}}

    return write


def packed(mask):
    counts = coco_mask.encode(np.asfortranarray(mask, np.uint8))["counts"]
    return {"size": [H, W], "counts": counts.decode()}


def squares(mask):
    return [[x, y, x + 1, y, x + 1, y + 1, x, y + 1] for y, x in np.argwhere(mask).tolist()]


def labelme(shape):
    shapes = lambda objects: [{"label": CLASSES[k]} | shape(m) for k, m in objects]  # noqa: E731
    return each("images/{}.json", lambda objects: {"shapes": shapes(objects)})


def labelme_mask(mask):
    x0, y0, x1, y1 = box(mask)
    encoded = base64.b64encode(png(crop(mask))).decode()
    return {"shape_type": "mask", "points": [[x0, y0], [x1 - 1, y1 - 1]], "mask": encoded}


def cvat(element):
    def write(data):
        images = (
            f'<image name="{name}" width="{W}" height="{H}">'
            + "".join(f"<{element(m)} label={quoteattr(CLASSES[k])}/>" for k, m in objects)
            for name, objects in zip(NAMES, data, strict=True)
        )
        return {"annotations.xml": f"<annotations>{'</image>'.join(images)}</image></annotations>"}

    return write


def cvat_mask(mask):
    (left, top, _, _), (height, width) = box(mask), crop(mask).shape
    rle = str(runs(crop(mask).ravel()))[1:-1]
    return f'mask rle="{rle}" left="{left}" top="{top}" width="{width}" height="{height}"'


def studio(kind, value, form="json"):
    def write(data):
        size, rows = {"original_width": W, "original_height": H}, []
        for name, objects in zip(NAMES, data, strict=True):
            image = f"/data/upload/3/0a1b2c3d-{name.replace(' ', '_')}"
            values = [value(m) | {kind: [CLASSES[k]]} for k, m in objects]
            if form == "json":
                result = [size | {"type": kind, "value": v} for v in values]
                rows.append({"data": {"image": image}, "annotations": [{"result": result}]})
            else:
                label = [size | v for v in values]
                rows.append({"annotation_id": 1, "annotator": 1, "image": image, "label": label})
        if form != "csv":
            return {"project.json": rows}
        cells = (
            [1, 1, row["image"], json.dumps(row["label"]) * bool(row["label"])] for row in rows
        )
        return {"project.csv": table([rows[0], *cells])}

    return write


def studio_box(mask):
    x0, y0, x1, y1 = np.divide(box(mask), [W, H, W, H]) * 100
    return {"x": x0, "y": y0, "width": x1 - x0, "height": y1 - y0, "rotation": 0}


def studio_brush(mask):
    """RGBA in rle-pack: painted pixels as literal blocks, and the ground as repeats."""
    bits = f"{4 * mask.size:032b}{7:05b}{2:04b}{3:04b}{7:04b}{15:04b}"
    for painted, run in itertools.groupby(mask.ravel()):
        count = len(list(run))
        colour = "".join(f"{value:08b}" for value in (200, 0, 9, 255))
        bits += f"000{3:03b}{colour}" * count if painted else f"111{4 * count - 1:016b}{0:08b}"
    return {"format": "rle", "rle": np.packbits([int(bit) for bit in bits]).tolist()}


def boxes_table(data):
    rows = [
        [x, W, H, CLASSES[k], *box(m)] for x, xs in zip(NAMES, data, strict=True) for k, m in xs
    ]
    header = ["filename", "width", "height", "class", "xmin", "ymin", "xmax", "ymax"]
    return {"images/_annotations.csv": table([header, *rows])}


def numbered(objects):
    return sum(((k + 1) * mask for k, mask in objects), np.zeros((H, W), int))


def coloured(objects):
    return png(np.array(COLOURS)[numbered(objects)])


def legend(line):
    rows = enumerate(zip(("background", *CLASSES), COLOURS, strict=True))
    return "".join(line.format(*rgb, n=n, name=name) + "\n" for n, (name, rgb) in rows)


def by_class(pattern):
    return lambda data: {
        pattern.format(CLASSES[k], name): png(255 * (numbered(objects) == k + 1))
        for name, objects in zip(NAMES, data, strict=True)
        for k in range(len(CLASSES))
    }


BOXES = {
    "YOLO": yolo(yolo_box),
    "YOLO with confidence": yolo(lambda m: f"{yolo_box(m)} 0.87"),
    "YOLO tracks": yolo(lambda m: f"{yolo_box(m)} 0.87 1"),
    "YOLO pose": yolo(lambda m: f"{yolo_box(m)} 0.1 0.2 2 0 0 0"),
    "YOLO polygons": yolo(yolo_ring),
    "YOLO polygons with confidence": yolo(lambda m: f"{yolo_ring(m)} 0.5"),
    "VOC": each("Annotations/{}.xml", voc),
    "COCO": coco(lambda m: []),
    "COCO polygons": coco(lambda m: [np.ravel(ring(m)).tolist()]),
    "LabelMe": labelme(lambda m: {"shape_type": "rectangle", "points": ring(m)[::2]}),
    "LabelMe polygons": labelme(lambda m: {"points": ring(m)}),
    "CVAT": cvat(lambda m: 'box xtl="{}" ytl="{}" xbr="{}" ybr="{}"'.format(*box(m))),
    "CVAT polygons": cvat(
        lambda m: 'polygon points="{},{};{},{};{},{};{},{}"'.format(*np.ravel(ring(m)))
    ),
    "Label Studio": studio("rectanglelabels", studio_box),
    "Label Studio JSON-MIN": studio("rectanglelabels", studio_box, "min"),
    "Label Studio CSV": studio("rectanglelabels", studio_box, "csv"),
    "Label Studio polygons": studio(
        "polygonlabels", lambda m: {"points": np.divide(ring(m), (W / 100, H / 100)).tolist()}
    ),
    "table of boxes": boxes_table,
}
OBJECTS = {
    "COCO runs": coco(lambda m: {"size": [H, W], "counts": runs(m.ravel("F"))}),
    "COCO packed runs": coco(packed),
    "COCO pieces": coco(squares),
    "LabelMe masks": labelme(labelme_mask),
    "CVAT masks": cvat(cvat_mask),
    "Label Studio brush": studio("brushlabels", studio_brush),
    "Label Studio brush CSV": studio("brushlabels", studio_brush, "csv"),
}
IMAGES = {
    "a folder a class": by_class("masks_{}/{}"),
    "a subfolder a class": by_class("masks/{}/{}"),
    "CVAT segmentation mask": plus(
        {"labelmap.txt": legend("{name}:{},{},{}::")}, each("SegmentationClass/{}.png", coloured)
    ),
    "CamVid": plus(
        {"label_colors.txt": legend("{} {} {} {name}")}, each("defaultannot/{}.png", coloured)
    ),
    "Cityscapes": plus(
        {"label_colors.txt": legend("{} {} {} {name}")},
        each("gtFine/{}_gtFine_color.png", coloured),
    ),
    "class_dict": plus(
        {"class_dict.csv": "name,r,g,b\n" + legend("{name},{},{},{}")},
        each("labels/{}_L.png", coloured),
    ),
    "Roboflow masks": plus(
        {"images/_classes.csv": "Pixel Value, Class\n" + legend("{n}, {name}")},
        each("images/{}_mask.png", lambda xs: png(numbered(xs))),
    ),
    "labelme2voc": plus(
        {"class_names.txt": legend("{name}")},
        each("SegmentationClass/{}.png", lambda xs: png(numbered(xs), COLOURS)),
    ),
}


def put(folder, files):
    for name, content in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        text = content if isinstance(content, str | bytes) else json.dumps(content)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())


@pytest.mark.parametrize("form", BOXES | OBJECTS | IMAGES)
@settings(max_examples=4)
@given(seed=st.integers(0, 2**32))
def test_shapes_come_back(tmp_path_factory, form, seed):
    data, folder = scenes(seed, ragged=form not in BOXES), tmp_path_factory.mktemp("set")
    put(folder, {f"images/{name}": png(np.full((H, W), k)) for k, name in enumerate(NAMES)})
    put(folder, (BOXES | OBJECTS | IMAGES)[form](data))
    dataset = open_source(str(folder))
    assert sorted(dataset.classes) == sorted(CLASSES) and not dataset.skipped_shapes
    assert dataset.paths == [f"images/{name}" for name in NAMES]
    numbers = np.array([CLASSES.index(name) for name in dataset.classes])
    for index, objects in enumerate(data):
        np.testing.assert_array_equal(
            dataset.masks(index), numbered(objects)[..., None] == numbers + 1
        )
        if form in IMAGES:  # An image knows no objects, but only regions.
            regions = ((k, *ndimage.label(m, np.ones((3, 3)))) for k, m in objects)
            objects = [(k, parts == n + 1) for k, parts, count in regions for n in range(count)]
        boxes, labels = dataset.boxes(index)
        found = np.column_stack([numbers[labels], boxes]).round(3).tolist()
        assert sorted(found) == sorted([k, *box(m)] for k, m in objects)


def upload(name):
    return f"/data/upload/1/0a1b2c3d-{name.replace(' ', '_')}"


def choice(label):
    return [{"result": [{"from_name": "kind", "type": "choices", "value": {"choices": [label]}}]}]


CLASS_FILES = {
    "table": lambda rows: {"labels.csv": table([("path", "label"), *rows])},
    "JSON": lambda rows: {"module_metadata.json": dict(rows)},
    "one-hot": lambda rows: {
        "images/_classes.csv": table(
            [("filename", *CLASSES), *([x, *(int(c == y) for c in CLASSES)] for x, y in rows)]
        )
    },
    "Label Studio CSV": lambda rows: {
        "project.csv": table(
            [
                ("annotation_id", "annotator", "kind", "id", "image"),
                *((1, 1, y, 1, upload(x)) for x, y in rows),
            ]
        )
    },
    "Label Studio JSON": lambda rows: {
        "project.json": [
            {
                "annotations": choice(y),
                "data": {"image": f"/data/local-files/?d=far/{x.replace(' ', '%20')}"},
            }
            for x, y in rows
        ]
    },
    "Label Studio JSON-MIN": lambda rows: {
        "project.json": [
            {"image": f"s3://bucket/far/{x}", "annotator": 1, "annotation_id": 1, "choice": y}
            for x, y in rows
        ]
    },
    "CVAT tags": lambda rows: {
        "annotations.xml": "<annotations>{}</annotations>".format(
            "".join(f'<image name="{x}"><tag label={quoteattr(y)}/></image>' for x, y in rows)
        )
    },
}


@pytest.mark.parametrize("form", CLASS_FILES)
@settings(max_examples=3)
@given(labels=st.lists(st.sampled_from(CLASSES), min_size=3, max_size=3))
def test_classes_come_back(tmp_path_factory, form, labels):
    folder, files = (
        tmp_path_factory.mktemp("set"),
        CLASS_FILES[form](list(zip(NAMES, labels, strict=True))),
    )
    put(folder, files | {f"images/{x}": png(np.full((H, W), k)) for k, x in enumerate(NAMES)})
    for named in (None, str(folder / next(iter(files)))):
        assert [sample.target for sample in open_source(str(folder), named).samples] == labels
