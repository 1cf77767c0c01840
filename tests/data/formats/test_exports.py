"""What tools write beside plain boxes: odd shapes, holes, rotations, and several opinions."""

import zipfile

import numpy as np
import pytest

from pvjax.data.check import check, open_source
from pvjax.data.sources.labelled import scan
from pvjax.errors import InputError

SQUARE, INNER = [8, 4, 28, 4, 28, 24, 8, 24], [12, 8, 16, 8, 16, 12, 12, 12]
BOX = '<box label="hot" xtl="8" ytl="4" xbr="28" ybr="24"/>'


def coco(*things):
    return {
        "all.json": {
            "images": [{"id": 1, "file_name": "a.png", "width": 64, "height": 32}],
            "categories": [{"id": 1, "name": "hot"}],
            "annotations": [{"image_id": 1, "category_id": 1} | thing for thing in things],
        }
    }


def cvat(things):
    return {"annotations.xml": f'<annotations><image name="a.png">\n{things}</image></annotations>'}


def labelme(*shapes):
    rows = ((x, kind, np.reshape(points, (-1, 2)).tolist()) for x, kind, points in shapes)
    return {"a.json": {"shapes": [{"label": x, "shape_type": k, "points": p} for x, k, p in rows]}}


def studio(*results, **more):
    size = {"original_width": 64, "original_height": 32}
    made = [{"result": [x | size if "x" in x["value"] else x for x in results]} | more]
    return [{"id": 5, "data": {"image": "/data/upload/1/a.png"}, "annotations": made}]


def voc(*objects):
    things = "".join(f"\n<object><name>hot</name>{x}</object>" for x in objects)
    return {"a.xml": f"<annotation>{things}</annotation>"}


GOOD, FLAT = {"bbox": [8, 4, 20, 20]}, {"x": 1, "y": 1, "width": 5, "height": 0, "labels": ["hot"]}
CORNERS = "<bndbox><xmin>8</xmin><ymin>4</ymin><xmax>28</xmax><ymax>24</ymax></bndbox>"


@pytest.mark.parametrize(
    ("files", "place"),
    [
        *(
            (coco(GOOD, odd), "all.json, annotation 2")
            for odd in (
                {"bbox": [40.5, 30, 1, 0]},
                {"bbox": [400, 30, 9, 9]},
                {"bbox": [0.1, 0.1, 0.5, 0.5]},
                {"bbox": [1, None, 2, 2]},
                {},
                GOOD | {"image_id": 9},
                GOOD | {"category_id": 9},
                {"segmentation": [[1, 1, 5, 5, 9, 9]]},
                GOOD | {"segmentation": {"size": [32, 64], "counts": [2048]}},
                GOOD | {"segmentation": {"size": [32, 64], "counts": [5, 5]}},
            )
        ),
        *(
            ({"a.txt": f"0 .5 .5 .2 .2\n{odd}", "classes.txt": "hot"}, "a.txt, line 2")
            for odd in ("0 .5 .5 0 .2", "0", "0 .1 .1", "3 .5 .5 .1 .1", "0 .5 .5 .1 .1 -0.7")
        ),
        *(
            (labelme(("hot", "polygon", SQUARE), ("hot", kind, points)), "a.json, shape 2")
            for kind, points in (
                ("point", [1, 2]),
                ("linestrip", INNER),
                ("rectangle", [3, 3, 3, 9]),
            )
        ),
        (cvat(f'{BOX}\n<polyline label="hot" points="1,1;5,9;9,1"/>'), "annotations.xml, line 3"),
        (
            cvat(f'{BOX}\n<mask rle="2,8" left="0" top="0" width="4" height="2.5"/>'),
            "annotations.xml",
        ),
        (voc(CORNERS, ""), "a.xml, line 3"),
        (
            {"p.json": studio({"value": FLAT | {"height": 9}}, {"value": FLAT})},
            "p.json, task 5, shape 2",
        ),
    ],
)
def test_an_odd_shape_is_skipped_counted_and_named(write, files, place):
    found = check(write({"a.png": None} | files))
    assert (found["classes"], found["skipped_shapes"]) == ({"hot": 1}, 1)
    assert [problem[: len(place)] for problem in found["problems"]] == [place]


@pytest.mark.parametrize(
    ("files", "pixels"),
    [
        (coco({"segmentation": [SQUARE, INNER], "area": 384}), 384),
        (coco({"segmentation": [SQUARE, INNER], "area": 400}), 400),
        (coco({"segmentation": [SQUARE, INNER], "area": 10**400}), 400),
        (coco({"segmentation": [SQUARE, [20, 4, 40, 4, 40, 14, 20, 14]]}), 520),
        (coco({"segmentation": {"size": [16, 32], "counts": [17, 2, 493]}}), 8),
        (labelme(("hot", "polygon", SQUARE), ("_background_", "polygon", INNER)), 384),
        (
            cvat(f'<polygon label="background" z_order="1" points="12,8;16,8;16,12;12,12"/>{BOX}'),
            384,
        ),
        (
            voc(
                CORNERS + "<polygon><x1>0</x1><y1>0</y1><x2>40</x2><y2>0</y2>"
                "<x3>0</x3><y3>20</y3></polygon>"
            ),
            400,
        ),
    ],
)
def test_holes_pieces_and_polygons_keep_their_pixels(write, files, pixels):
    dataset = open_source(write({"a.png": None} | files))
    assert dataset.counts() == {"hot": 1} and dataset.masks(0).sum() == pixels


@pytest.mark.parametrize(
    "files",
    [
        cvat('<box label="hot" xtl="20" ytl="12" xbr="40" ybr="20" rotation="90"/>'),
        cvat('<ellipse label="hot" cx="30" cy="16" rx="10" ry="4" rotation="90"/>'),
        coco({"bbox": [20, 12, 20, 8], "attributes": {"rotation": 90}}),
        voc("<robndbox><cx>30</cx><cy>16</cy><w>20</w><h>8</h><angle>1.570796</angle></robndbox>"),
        {
            "p.json": studio(
                {
                    "id": "r",
                    "value": {
                        "x": 53.125,
                        "y": 18.75,
                        "width": 31.25,
                        "height": 25,
                        "rotation": 90,
                    },
                },
                {"id": "r", "value": {"x": 53.125, "labels": ["hot"]}},
            )
        },
    ],
)
def test_a_quarter_turn(write, files):
    boxes, _ = open_source(write({"a.png": None} | files)).boxes(0)
    np.testing.assert_allclose(boxes, [[26, 6, 34, 26]], atol=1e-3)


def test_cvat_projects_and_videos(write):
    frames = "".join(
        f'<box frame="{k}" outside="{k}" xtl="8" ytl="4" xbr="9" ybr="9"/>' for k in (0, 1)
    )
    tracks = f'<annotations><track label="hot" subset="Test">{frames}</track></annotations>'
    images = {f"images/frame_00000{k}.PNG": None for k in (0, 1)}
    dataset = open_source(write(images | {"annotations.xml": tracks}))
    assert [len(shapes) for shapes in dataset.shapes] == [1, 0] and dataset.parts.tolist() == [2, 2]


def test_label_studio_prefers_ground_truth_and_ignores_what_was_cancelled(write):
    def chosen(label, **more):
        return studio({"from_name": "choice", "value": {"choices": [label]}}, **more)

    folder = write({"a.png": None, "p.json": chosen("x") + chosen("y", was_cancelled=True)})
    assert scan(folder).classes == ("x",)
    write({"p.json": chosen("x") + chosen("y", ground_truth=True)})
    assert scan(folder).classes == ("y",)
    write({"p.json": chosen("x") + chosen("y")})
    with pytest.raises(InputError, match="as 'x' and as 'y'"):
        scan(folder)


def test_label_studio_csv_with_a_doubt_about_the_class(write):
    rows = "annotation_id,annotator,image,fault,weather\n1,1,/data/upload/1/a.png,x,sun\n"
    folder = write({"a.png": None, "p.csv": rows})
    with pytest.raises(InputError, match=r"several fields.*fault, weather"):
        scan(folder)
    write({"p.csv": rows.replace("fault", "label")})
    assert scan(folder).classes == ("x",)


def test_one_hot_files_give_the_parts_and_name_what_is_not_one_class(write):
    header, files = "filename, defect, ok, Unlabeled\n", {}
    for part, rows in {"train": ["1,0,0", "0,1,0", "1,1,0", "0,0,1"], "valid": ["0,1,0"]}.items():
        files |= {f"set/{part}/{k}.png": None for k in range(len(rows))}
        files[f"set/{part}/_classes.csv"] = header + "".join(
            f"{k}.png, {x}\n" for k, x in enumerate(rows)
        )
    index = scan(write(files))
    assert [(x.name, x.target, x.part) for x in index.samples] == [
        ("train/0.png", "defect", 0),
        ("train/1.png", "ok", 0),
        ("valid/0.png", "ok", 1),
    ]
    assert (
        "train/2.png as 'defect' and as 'ok'" in index.problems[0] and "3.png" in index.problems[1]
    )


@pytest.mark.parametrize(
    ("word", "page"), [("Zellbrüche", "cp437"), ("热斑", "gbk"), ("трещина", "cp866")]
)
def test_a_windows_zip_keeps_its_class_names(tmp_path, word, page):
    raw, path = word.encode(page), tmp_path / "set.zip"
    with zipfile.ZipFile(path, "w") as archive:
        for name in ("x" * len(raw), "ok"):
            archive.writestr(f"{name}/1.png", "")
    path.write_bytes(path.read_bytes().replace(b"x" * len(raw), raw))
    assert set(scan(str(path)).classes) == {word, "ok"}
