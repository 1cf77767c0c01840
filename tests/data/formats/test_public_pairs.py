"""The layouts in which the public sets of pairs ship, each with one box from (8, 4) to (24, 20)."""

import numpy as np
import pytest

from pvjax.data.check import check, findings, open_source
from pvjax.data.formats.yolo import numbered_classes
from pvjax.data.inputs import inputs_of, scenes_of
from pvjax.errors import InputError

YOLO = "0 0.25 0.375 0.25 0.5"


def voc(place="<bndbox><xmin>8</xmin><ymin>4</ymin><xmax>24</xmax><ymax>20</ymax></bndbox>"):
    return f"<annotation><object><name>car</name>{place}</object></annotation>"


def polygon(left):
    corners = enumerate([(left, 4), (24, 6), (22, 20), (left + 2, 18)], 1)
    cells = "".join(f"<x{n}>{x}</x{n}><y{n}>{y}</y{n}>" for n, (x, y) in corners)
    return voc(f"<polygon>{cells}</polygon>")


KAIST = ("images/{part}/V000/visible/I{n}.jpg", "images/{part}/V000/lwir/I{n}.jpg")
LAYOUTS = {
    "LLVIP": (
        ("visible/{part}/{id}.jpg", "infrared/{part}/{id}.jpg"),
        {"Annotations/{id}.xml": voc()},
    ),
    "M3FD": (("Vis/{id}.png", "Ir/{id}.png"), {"Annotation/{id}.xml": voc()}),
    "KAIST": (
        KAIST,
        {
            "annotations-xml-new/{part}/V000/I{n}.xml": voc(
                "<bndbox><x>8</x><y>4</y><w>16</w><h>16</h></bndbox>"
            )
        },
    ),
    "KAIST as text": (
        KAIST,
        {"annotations/{part}/V000/I{n}.txt": "% bbGt version=3\ncar 8 4 16 16 0 0 0 0 0 0 0\n"},
    ),
    "FLIR-aligned": (
        ("JPEGImages/FLIR_{id}_RGB.jpg", "JPEGImages/FLIR_{id}_PreviewData.jpeg"),
        {
            "Annotations/FLIR_{id}_PreviewData.xml": voc().replace("annotation", "Annotation"),
            "Annotations/FLIR_{id}_mask.jpg": np.zeros((32, 64), np.uint8),
            "AnnotatedImages/FLIR_{id}_RGB.jpg": None,
            "AnnotatedImages/FLIR_{id}_PreviewData.jpeg": None,
            "align_train.txt": "\n".join(f"FLIR_0{n}_PreviewData" for n in range(3)),
            "align_validation.txt": "\n".join(f"FLIR_1{n}_PreviewData" for n in range(3)),
        },
    ),
    "VEDAI": (
        ("Vehicules512/{id}_co.png", "Vehicules512/{id}_ir.png"),
        {"Annotations512/{id}.txt": "16.02 12.4 -3.01 11 1 0 8 24 22 10 4 6 20 18\r\n"},
    ),
    "DroneVehicle": (
        ("{part}/{part}img/{n}.jpg", "{part}/{part}imgr/{n}.jpg"),
        {"{part}/{part}label/{n}.xml": polygon(2), "{part}/{part}labelr/{n}.xml": polygon(8)},
    ),
}
SCENES = [
    {"part": part, "n": n, "id": f"{k}{n}"}
    for k, part in enumerate(["train", "val"])
    for n in range(3)
]


def files_of(images, others):
    files = dict.fromkeys(images) | others
    return {name.format(**scene): content for scene in SCENES for name, content in files.items()}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_public_set_is_read_as_it_ships(write, name):
    images, others = LAYOUTS[name]
    dataset = open_source(write(files_of(images, others)))
    wanted = [[image.format(**scene) for image in images] for scene in SCENES]
    assert [list(sample.files.values()) for sample in dataset.samples] == wanted
    assert dataset.counts() == {"11" if name == "VEDAI" else "car": 6}
    for index in range(6):
        np.testing.assert_allclose(dataset.boxes(index)[0], [[8, 4, 24, 20]])
    assert dataset.parts.tolist() == ([-1] * 6 if name in ("M3FD", "VEDAI") else [0] * 3 + [1] * 3)


@pytest.mark.parametrize(
    "images", [("EO/{id}.png", "mwir/{id}.png"), ("{id}-eo.png", "{id}-mwir.png")]
)
def test_a_key_names_other_bands(write, images):
    folder = write(files_of(images, {"labels/{id}.txt": YOLO}))
    found = findings(open_source(folder, bands=["eo", "MWIR"]))
    assert (found["images"], found["pairs"], found["problems"]) == (6, True, [])
    scenes = scenes_of(list(inputs_of(folder)), 2, None, ["eo", "MWIR"])
    assert ["mwir" in thermal.path[len(folder) :] for (_, thermal), _ in scenes] == [True] * 6
    with pytest.raises(InputError, match="two different names"):
        open_source(folder, bands=["eo", "EO"])


def test_parallel_folders_are_not_taken_as_separate_images_in_silence(write):
    files = files_of(("visible/{id}.png", "mwir/{id}.png"), {"labels/{id}.txt": YOLO})
    del files["mwir/00.png"]
    assert "mwir, visible hold the same names" in check(folder := write(files))["problems"][0]
    assert "no two images differ" in open_source(folder, bands=["a", "b"]).problems[0]


def test_splits_may_share_names(write):
    folder = write(files_of(["{part}/{n}.png"], {"{part}/{n}.txt": YOLO}))
    assert check(folder)["problems"] == []


def test_a_numbered_class_list_names_the_classes_and_keeps_the_fingerprint(write):
    labels = {"{id}.txt": f"{YOLO}\n1{YOLO[1:]}", "classes.txt": "0 person\n1 car\n"}
    dataset = open_source(write(files_of(["{id}.png"], labels)))
    assert dataset.classes == ("person", "car")
    assert dataset.fingerprint == "21e5b7327f7fee71"  # As release 2 has it, with the numbers.


@pytest.mark.parametrize(
    "lines", [["10 mm crack", "20 mm hole"], ["0 deg", "1 deg"], ["0 person", "car"], ["0", "1"]]
)
def test_other_numbers_are_part_of_a_name(lines):
    assert numbered_classes(lines) == {}
