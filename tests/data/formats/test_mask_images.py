import io

import cv2
import numpy as np
import pytest
from PIL import Image

from pvjax.data.check import check, open_source
from pvjax.data.config import DataConfig
from pvjax.data.shapes import open_annotated
from pvjax.data.sources.labelled import scan
from pvjax.errors import InputError

NUMBERS = np.zeros((32, 64), np.uint8)
NUMBERS[4:28, 2:18], NUMBERS[4:28, 24:40], NUMBERS[4:28, 46:62] = 1, 2, 3
AREA = 24 * 16
RGB = np.uint8([(0, 0, 0), (255, 0, 0), (255, 255, 0), (128, 0, 0)])


def areas(folder):
    dataset = open_source(folder)
    total = sum(dataset.masks(index).sum((0, 1)) for index in range(len(dataset)))
    return dict(zip(dataset.classes, total.tolist(), strict=True))


@pytest.mark.parametrize(
    ("mask", "legend", "names"),
    [
        (NUMBERS, {}, "1 2 3"),
        (85 * NUMBERS, {}, "85 170 255"),
        (1000 * NUMBERS.astype(np.uint16), {}, "1000 2000 3000"),
        (RGB[NUMBERS], {}, "#ff0000 #ffff00 #800000"),
        (np.uint8([0, 1, 2, 255])[NUMBERS], {}, "1 2"),
        (NUMBERS, {"classes.txt": "a\nb\nc"}, "a b c"),
        (NUMBERS, {"data.yaml": "names: [background, a, b, c]"}, "a b c"),
        (NUMBERS, {"classes.csv": "Class;note;ID\nc;x;3.0\nb;y;2\na;z;1"}, "a b c"),
        (
            RGB[NUMBERS],
            {"class_dict.csv": "b,g,r,name\n0,0,255,a\n0,255,255,b\n0,0,128,c"},
            "a b c",
        ),
        (NUMBERS, {"id2label.json": {"1": "a", "2": "b", "3": "c"}}, "a b c"),
        (NUMBERS, {"labelmap.txt": "a:9,0,0::\nbackground:0,0,0::\nb:8,0,0::\nc:7,0,0::"}, "a b c"),
        (85 * NUMBERS, {"classes.txt": "a\nb\nc"}, "a b c"),
        (
            85 * NUMBERS,
            {"labelmap.txt": "a:85,85,85\nbackground:170,170,170\nc:255,255,255"},
            "a c",
        ),
        (255 * (NUMBERS == 1).astype(np.uint8), {"classes.txt": "crack"}, "crack"),
        (np.dstack([0 * NUMBERS] * 3 + [255 * (NUMBERS == 1)]).astype(np.uint8), {}, "panel"),
    ],
)
def test_each_value_is_a_class(write, mask, legend, names):
    folder = write({"images/a.png": None, "masks/a.png": mask} | legend)
    assert areas(folder) == dict.fromkeys(names.split(), AREA)


def test_masks_of_one_value_each_are_not_merged(write):
    files = {f"images/{k}.png": None for k in (1, 2)}
    folder = write(files | {f"masks/{k}.png": np.uint8(k * 100 * (k == NUMBERS)) for k in (1, 2)})
    assert areas(folder) == {"100": AREA, "200": AREA}
    assert "labelmap.txt" in check(folder)["problems"][0]


@pytest.mark.parametrize("values", [np.uint8([0, 85, 170, 255]), RGB, np.uint8([0, 255, 255, 255])])
@pytest.mark.parametrize("ending", ["jpg", "png"])
def test_soft_edges_make_no_classes(write, values, ending):
    mask = values[NUMBERS] if ending == "jpg" else cv2.GaussianBlur(values[NUMBERS], (3, 3), 0)
    folder = write({"images/a.png": None, f"masks/a.{ending}": mask})
    found, classes = areas(folder), len(np.unique(values, axis=0)) - 1
    np.testing.assert_allclose(list(found.values()), [3 * AREA / classes] * classes, rtol=0.12)
    assert sum(check(folder)["classes"].values()) == 3


def test_a_crack_one_pixel_wide_is_a_class(write):
    mask = np.uint8(255 * (NUMBERS == 1))
    mask[10, 30:50] = 85
    assert areas(write({"a.png": None, "a_mask.png": mask})) == {"85": 20, "255": AREA}


def test_a_colour_that_the_legend_lacks_is_named(write):
    legend = {"labelmap.txt": "background:0,0,0::\na:255,0,0::\nb:255,255,0::"}
    found = check(
        write({"JPEGImages/a.png": None, "SegmentationClass/a.png": RGB[NUMBERS]} | legend)
    )
    assert found["classes"] == {"a": 1, "b": 1} and found["skipped_shapes"] == 1
    assert "SegmentationClass/a.png: the value #800000" in found["problems"][0]


@pytest.mark.parametrize(
    ("legend", "message"),
    [
        ({"classes.txt": "a\nb\nc\nd"}, "whether 'a' is 0 or 1"),
        ({"labelmap.txt": "a:1,2,3::\nb:1,2,3::"}, "line 2: 'b' has the colour of 'a'"),
        ({"labelmap.txt": "a:1,2,3::\n\nb:1,x::"}, "labelmap.txt, line 3"),
    ],
)
def test_a_legend_in_doubt_is_refused(write, legend, message):
    with pytest.raises(InputError, match=message):
        check(write({"images/a.png": None, "masks/a.png": NUMBERS} | legend))


def test_pascal_voc_gives_each_task_its_labels(write):
    indexed = Image.fromarray(np.uint8([0, 15, 255, 0])[NUMBERS])
    indexed.putpalette([0, 0, 0] * 15 + [192, 128, 128] * 240 + [224, 224, 192])
    indexed.save(file := io.BytesIO(), "PNG")
    corners = "<xmin>0</xmin><ymin>0</ymin><xmax>20</xmax><ymax>30</ymax>"
    thing = f"<name>panel</name><bndbox>{corners}</bndbox>"
    folder = write(
        {"JPEGImages/a.jpg": None, "SegmentationObject/a.png": NUMBERS}
        | {"SegmentationClass/a.png": file.getvalue()}
        | {"Annotations/a.xml": f"<annotation><object>{thing}</object></annotation>"}
    )
    config = DataConfig(source=folder)
    assert [open_annotated(config, x).masks(0).sum() for x in (False, True)] == [600, AREA]


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("JPEGImages/a.png", "SegmentationClass/a.png"),
        ("img/a.png", "labels/a.png"),
        ("train_images/a.png", "train_masks/a.png"),
        ("x/img_dir/val/a.png", "x/ann_dir/val/a.png"),
        ("roof/a.bmp", "roof/a_label.bmp"),
        ("image_2/a.png", "semantic_rgb/a.png"),
        ("leftImg8bit/val/a_leftImg8bit.png", "gtFine/val/a_gtFine_color.png"),
    ],
)
def test_a_segmentation_export_is_not_taken_for_class_folders(write, image, mask):
    folder = write({image: None, mask: RGB[NUMBERS % 2]})
    assert areas(folder) == {"panel": 2 * AREA}
    with pytest.raises(InputError, match="images and their masks"):
        scan(folder)


def test_masks_alone_are_refused(write):
    with pytest.raises(InputError, match="only masks"):
        check(write({"SegmentationClass/a.png": NUMBERS, "SegmentationObject/a.png": NUMBERS}))
