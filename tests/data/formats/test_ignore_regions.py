"""Every format's way to mark a crowd or ignore region is read as such."""

import numpy as np
import pytest

from pvjax.data.annotations import ANY_CLASS, VOID, boxes_of
from pvjax.data.config import DataConfig
from pvjax.data.shapes import infer_shapes, open_annotated

TARGET, REGION = [8, 4, 24, 20], [32, 8, 56, 24]


def coco(**flags):
    ids = {"image_id": 1, "category_id": 1}
    objects = [
        ids | {"bbox": [8, 4, 16, 16], "iscrowd": 0},
        ids | {"bbox": [32, 8, 24, 16]} | flags,
    ]
    images, categories = [{"id": 1, "file_name": "a.png"}], [{"id": 1, "name": "hot"}]
    return {"all.json": {"images": images, "categories": categories, "annotations": objects}}


def voc(flag):
    entry = (
        "<object><name>hot</name>{}<bndbox><xmin>{}</xmin><ymin>{}</ymin><xmax>{}</xmax>"
        "<ymax>{}</ymax></bndbox></object>"
    )
    objects = entry.format("<difficult>0</difficult>", *TARGET) + entry.format(flag, *REGION)
    return {"a.xml": f"<annotation>{objects}</annotation>"}


def cvat():
    entry = (
        '<box label="hot" xtl="{}" ytl="{}" xbr="{}" ybr="{}">'
        '<attribute name="is_crowd">{}</attribute></box>'
    )
    boxes = entry.format(*TARGET, "false") + entry.format(*REGION, "true")
    return {"annotations.xml": f'<annotations><image name="a.png">{boxes}</image></annotations>'}


def labelme(**region):
    box = {"label": "hot", "shape_type": "rectangle"}
    shapes = [box | {"points": [x[:2], x[2:]]} for x in (TARGET, REGION)]
    return {"a.json": {"shapes": [shapes[0], shapes[1] | region]}}


def mask(value, legend):
    pixels = np.zeros((32, 64), np.uint8)
    pixels[4:20, 8:24], pixels[8:24, 32:56] = 1, value
    return {"masks/a.png": pixels, "classes.txt": legend}


RLE = {"size": [32, 64], "counts": [32 * 32 + 8, *[16] * 47, 8 + 8 * 32]}
CSV = "filename,class,xmin,ymin,xmax,ymax,difficult\na.png,hot,8,4,24,20,0\na.png,hot,32,8,56,24,1"
BBGT = "% bbGt version=3\nhot 8 4 16 16 1 0 0 0 0 0 0\npeople 32 8 24 16 0 0 0 0 0 1 0"
YOLO = "0 0.25 0.375 0.25 0.5\n1 0.6875 0.5 0.375 0.5"


@pytest.mark.parametrize(
    ("files", "label"),
    [
        (coco(iscrowd=1), "hot"),
        (coco(iscrowd=1, segmentation=RLE), "hot"),
        (coco(ignore=True), "hot"),
        (coco(attributes={"difficult": True}), "hot"),
        (voc("<difficult> 1 </difficult>"), "hot"),
        (cvat(), "hot"),
        (labelme(flags={"difficult": True}), "hot"),
        ({"boxes.csv": CSV}, "hot"),
        (labelme(label="__ignore__"), ANY_CLASS),
        ({"a.txt": BBGT}, ANY_CLASS),
        ({"a.txt": YOLO, "classes.txt": "hot\nDontCare"}, ANY_CLASS),
        (mask(255, "hot"), VOID),
        (mask(2, "background\nhot\nvoid"), VOID),
    ],
)
def test_a_marked_region_is_no_target(write, files, label):
    dataset = open_annotated(DataConfig(source=write({"a.png": None} | files)))
    assert dataset.counts() == {"hot": 1} and dataset.masks(0).sum() == 16 * 16
    np.testing.assert_allclose(dataset.boxes(0)[0], [TARGET])
    np.testing.assert_allclose(boxes_of(dataset.ignored[0]), [REGION])
    assert dataset.ignored[0][0].label == label


def test_only_a_flag_that_is_set_changes_the_fingerprint(write):
    def fingerprint(**flags):
        return open_annotated(DataConfig(source=write({"a.png": None} | coco(**flags)))).fingerprint

    assert fingerprint() == fingerprint(iscrowd=0, ignore=False) != fingerprint(iscrowd=1)


def test_a_class_becomes_an_ignore_region_by_renaming(write):
    source = write({"a.png": None, "a.txt": YOLO, "classes.txt": "person\npeople"})
    config = DataConfig(source=source, rename={"people": "ignore"})
    dataset = open_annotated(config)
    assert dataset.classes == ("person",) and infer_shapes(config).classes == 1
    np.testing.assert_allclose(boxes_of(dataset.ignored[0]), [REGION])


@pytest.mark.parametrize(
    ("values", "legend"),
    [
        ((80, 160), "a:80,80,80\nb:160,160,160"),
        ((1, 2), "1 a\n2 b"),
        ((80, 80), "a:80,80,80\nvoid:255,255,255"),
    ],
)
def test_a_white_background_is_not_ignored(write, values, legend):
    """Ignoring it would hide every false pixel."""
    pixels = np.full((32, 64), 255, np.uint8)
    pixels[4:20, 8:24], pixels[8:24, 32:56] = values
    source = write({"a.png": None, "masks/a.png": pixels, "labelmap.txt": legend})
    dataset = open_annotated(DataConfig(source=source))
    assert len(dataset.shapes[0]) == 2 and not dataset.ignored[0]


@pytest.mark.parametrize("is_from_cvat", [True, False])
def test_iscrowd_on_a_brush_mask_only_names_its_encoding(write, is_from_cvat):
    files = coco(iscrowd=1, segmentation=RLE)
    objects = files["all.json"]["annotations"]
    if is_from_cvat:
        objects[1]["attributes"] = {"occluded": False}
    else:
        del objects[0]
    dataset = open_annotated(DataConfig(source=write({"a.png": None} | files)))
    assert len(dataset.shapes[0]) == len(objects) and not dataset.ignored[0]
    assert ("read as objects" in str(dataset.problems)) != is_from_cvat
