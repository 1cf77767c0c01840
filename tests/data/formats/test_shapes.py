import contextlib
import io
import json
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from pvjax.data.check import check
from pvjax.data.config import DataConfig
from pvjax.data.formats.labels import read_annotations
from pvjax.data.formats.ultralytics import read_description
from pvjax.data.formats.yolo import read_yolo
from pvjax.data.shapes import open_annotated
from pvjax.data.sources.annotated import has_shapes
from pvjax.errors import InputError

BOX = [8, 4, 24, 20]
YOLO = "0 0.25 0.375 0.25 0.5\n"
NAMES = {"classes.txt": "hot\n"}


def voc(box=BOX, size=(64, 32)):
    return (
        "<annotation><size><width>{}</width><height>{}</height></size>\n<object><name>hot</name>"
        "<bndbox><xmin>{}</xmin><ymin>{}</ymin><xmax>{}</xmax><ymax>{}</ymax></bndbox></object>"
        "</annotation>"
    ).format(*size, *box)


def labelme(points, kind="polygon"):
    return json.dumps({"shapes": [{"label": "hot", "points": points, "shape_type": kind}]})


def coco(name="a.png", **annotation):
    return json.dumps(
        {
            "images": [{"id": 7, "file_name": name, "width": 64, "height": 32}],
            "categories": [{"id": 3, "name": "hot"}],
            "annotations": [{"image_id": 7, "category_id": 3, "bbox": [8, 4, 16, 16]} | annotation],
        }
    )


def fill(folder, files):
    """None stands for a 64×32 image: coloured if its name says visible, and else grey."""
    for number, (name, content) in enumerate(files.items()):
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        if content is None:
            coloured = any(word in name for word in ("visible", "rgb", "vi/", "_V", "_W"))
            Image.new("RGB", (64, 32), (200 if coloured else number, number, number)).save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(folder)


def read(folder, files, **config):
    return open_annotated(DataConfig(source=fill(folder, files), **config))


@pytest.mark.parametrize(
    "files",
    [
        {"a.txt": YOLO} | NAMES,
        {"labels/a.txt": YOLO, "data.yaml": "names:\n  0: hot\n", "README.txt": "Read me."},
        {"a.txt": "\ufeff0,0.25,0.375,0.25,0.5\r\n\r\n" + YOLO} | NAMES,
        {"a.txt": "0 0,25 0,375 0,25 0,5".encode("utf-16")} | NAMES,
        {"a.txt": "0 0.125 0.125 0.375 0.125 0.2 0.625"} | NAMES,
        {"Annotations/a.xml": voc()},
        {"a.xml": voc([16, 8, 48, 40], (128, 64))},
        {"a.json": labelme([[24, 20], [8, 4]], "rectangle")},
        {"a.json": labelme([[16, 12], [16, 4]], "circle")},
        {"annotations/all.json": coco()},
        {"all.json": coco("C:\\data\\A.PNG", segmentation=[[8, 4, 24, 4, 9, 20]])},
    ],
)
def test_every_format_gives_the_same_box(tmp_path, files):
    dataset = read(tmp_path, {"a.png": None, "empty.png": None} | files)
    assert dataset.classes == ("hot",) and has_shapes(str(tmp_path), None)
    np.testing.assert_allclose(dataset.boxes(0)[0], [BOX], atol=1e-4)
    assert dataset.shapes[1] == [] and "empty.png" in dataset.problems[0]


def test_polygons_are_kept_and_clipped(tmp_path):
    dataset = read(tmp_path, {"a.png": None, "a.json": labelme([[-1, 4], [30, 2], [20, 33]])})
    np.testing.assert_allclose(dataset.shapes[0][0].points, [[0, 4], [30, 2], [20, 32]])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.txt": YOLO + "0 0.5 0.5 0.1"}, "a.txt, line 2 has 4 numbers"),
        ({"a.txt": YOLO + "0 0.5 nan 0.1 0.1"}, "a.txt, line 2: 'nan'"),
        ({"a.txt": "\n1 0.5 0.5 0.1 0.1"} | NAMES, "line 2: there is no class 1"),
        ({"a.txt": "0 16 12 16 16"}, "line 1: the shape lies far off"),
        ({"a.txt": "0 0.5 0.5 -0.1 0.1"}, "line 1: the width"),
        ({"a.txt": YOLO, "data.yaml": "names: [a\nb: c"}, "data.yaml is not valid YAML.*line"),
        ({"a.xml": voc(["x", 4, 24, 20])}, "a.xml, line 2, <xmin>"),
        ({"a.xml": voc([8, 4, 8, 20])}, "a.xml, line 2: the shape has no area"),
        ({"a.xml": voc(size=(32, 32))}, "drawn on a 32×32 image"),
        ({"a.xml": '<!DOCTYPE a [<!ENTITY b "c">]>' + voc()}, "declares an entity"),
        ({"a.json": '{"shapes":\n[}'}, "a.json is not valid JSON.*line 2"),
        ({"a.json": labelme([[1, 2]], "point")}, "a.json, shape 1 is a point"),
        ({"all.json": coco(category_id=4)}, "annotation 1: category_id 4"),
        ({"all.json": coco().replace('"id": 3, ', "").replace('"category_id": 3, ', "")}, "listed"),
        ({"all.json": coco("b.png")}, "no label .* has its image: b.png"),
        ({}, "has no labels"),
    ],
)
def test_an_error_names_its_place(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, {"a.png": None} | files)


@pytest.mark.parametrize("orientation", [5, 6, 7, 8])
def test_boxes_follow_the_exif_orientation(tmp_path, orientation):
    stored, exif, file = np.zeros((32, 64), np.uint8), Image.Exif(), io.BytesIO()
    stored[4:20, 8:24], exif[274] = 255, orientation
    Image.fromarray(stored).save(file, "PNG", exif=exif)
    dataset = read(tmp_path, {"a.png": file.getvalue(), "a.xml": voc()})
    y, x, _ = np.nonzero(dataset.original(0)[0])
    upright = [x.min(), y.min(), x.max() + 1, y.max() + 1]
    np.testing.assert_allclose(dataset.boxes(0)[0], [upright])
    np.testing.assert_allclose(
        read(tmp_path, {"a.xml": voc(upright, (32, 64))}).boxes(0)[0], [upright]
    )


@pytest.mark.parametrize(
    "names",
    [
        ("visible/a.png", "thermal/a.jpg", "labels/a.txt"),
        ("rgb/images/a.png", "ir/images/a.png", "rgb/labels/a.txt"),
        ("day/vi/a.png", "day/ir/a.png", "day/ir/a.txt"),
        ("DJI_0001_W.png", "DJI_0001_T.png", "DJI_0001.txt"),
    ],
)
def test_a_pair_is_one_image_with_the_visible_channels_first(tmp_path, names):
    files = dict(zip(names, (None, None, YOLO), strict=True)) | {"thermal/lone_T.png": None}
    dataset = read(tmp_path, files)
    assert dataset.image(0)[0, 0].tolist() == [200, 0, 0, 1] and len(dataset.shapes[0]) == 1
    assert dataset.skipped[0].startswith("thermal/lone_T.png has no visible partner")
    assert read(tmp_path, {}, modality="thermal").image(0)[0, 0].tolist() == [1]


@pytest.mark.parametrize(
    "files",
    [
        {"images/train/a.png": None, "images/val/a.png": None, "labels/val/a.txt": YOLO},
        {"train2017/a.png": None, "val2017/a.png": None, "notes/instances_val2017.json": coco()},
        {"0.png": None, "a.png": None, "a.xml": voc(), "train.txt": "0\n", "Main/val.txt": "a\n"},
        {"x/a.png": None, "y/a.png": None, "y/a.txt": YOLO}
        | {"data.yaml": "names: [no]\ntrain: ../x\nval: [y/]"},
    ],
)
def test_labels_and_parts_find_their_images(tmp_path, files):
    dataset = read(tmp_path, files)
    assert [scene.part for scene in dataset.samples] == [0, 1]
    assert [len(shapes) for shapes in dataset.shapes] == [0, 1]


def test_a_zip_reads_as_its_folder_and_a_bad_image_is_named(tmp_path):
    folder = fill(tmp_path / "set", {"a.png": None, "a.xml": voc(), "b.png": b"broken"})
    found = check(shutil.make_archive(folder, "zip", folder))
    assert found == check(folder)
    assert found["classes"] == {"hot": 1} and found["problems"][0].startswith("b.png is not")


def test_a_changed_source_is_not_served_stale(tmp_path):
    first = read(tmp_path, {"a.png": None, "a.xml": voc()})
    assert first.image(0).max() == 0
    second = read(tmp_path, {"a.xml": voc([1, 2, 3, 4])})
    third = read(tmp_path, {"a.xml": voc(), "a.png": None})
    assert third.image(0).max() == 1
    assert len({first.fingerprint, second.fingerprint, third.fingerprint}) == 3


KEYS = "shapes points label images annotations categories id file_name bbox image_id category_id"
JSON = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=2),
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(KEYS.split()), inner),
    max_leaves=8,
)


@given(st.text("0123456789 .,;-e\n<>/:[&") | st.text(), JSON)
def test_any_content_is_read_or_refused_cleanly(text, value):
    documents = [{"shapes": [{"label": "a", "points": value}]}, {"shapes": value}]
    documents += [json.loads(coco(bbox=value)), json.loads(coco(segmentation=value))]
    readers = [read_annotations, read_description, lambda raw, name: read_yolo(raw, name, None)]
    for content in (text, *map(json.dumps, documents)):
        for reader in readers:
            with contextlib.suppress(InputError):
                reader(content.encode(), "a")


def test_the_real_labels(real_data):
    found = check(str(real_data / "hot_cells"))
    assert (found["images"], found["classes"]) == (199, {"error": 233, "panel": 266})
