"""The parsers that `fuzz.py` tests.

Each function in `TARGETS` is named after a kind of file. It returns that kind's parser, as a
function of bytes, and a few valid files for the mutations to start from.
"""

import base64
import csv
import functools
import io
import json
import struct
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from pvjax.data import images, polygons
from pvjax.data.annotations import Annotation, upright_shapes
from pvjax.data.formats import calibration, labels, legend, masks, ultralytics, yolo
from pvjax.storage.text import decode_text

Target = tuple[Callable[[bytes], object], list[bytes]]
NUMBERS = np.indices((32, 64)).sum(0).astype(np.uint8) // 24
RING = [[8, 4], [28, 4], [28, 24], [8, 24]]


def target(read: Callable[[bytes], object], *seeds: object) -> Target:
    """Pair a parser with its valid files, which may be bytes, text, or values to write as JSON."""
    texts = (x if isinstance(x, str | bytes) else json.dumps(x) for x in seeds)
    return read, [x if isinstance(x, bytes) else x.encode() for x in texts]


def drawn(annotations: list[Annotation]) -> list[object]:
    """Rasterise the first annotations, as training would, since parsing alone may hide a fault."""
    found = [shape for x in annotations[:5] for shape in upright_shapes(x, (64, 32), 1)]
    return [polygons.inside(shape.points * (64, 32), 32, 64).sum() for shape in found[:50]]


def label_file(name: str, *seeds: object) -> Target:
    """Return the target for a label file of this name, with either classes or shapes."""

    def read(raw: bytes) -> object:
        if labels.shows_shapes(raw, name) and not labels.shows_classes(raw, name):
            return drawn(labels.read_annotations(raw, name))
        return labels.read_labels(raw, name)

    return target(read, *seeds)


def on_disk(name: str, read: Callable[[str], object]) -> Callable[[bytes], object]:
    """Turn a parser that takes a path into one that takes bytes."""
    path = Path(tempfile.mkdtemp(), name)
    return lambda raw: (path.write_bytes(raw), read(str(path)))


def saved(pixels: np.ndarray, form: str = "PNG", mode: str | None = None, **options: Any) -> bytes:
    """Encode pixels as an image file."""
    Image.fromarray(pixels).convert(mode).save(file := io.BytesIO(), form, **options)
    return file.getvalue()


def text() -> Target:
    words = {"gbk": "热斑 裂紋", "cp1252": "Zellbrüche 20 °C", "cp1251": "трещина", "cp932": "汚れ"}
    seeds = (f"path;label\r\n1.png;{word}\r\n".encode(page) for page, word in words.items())
    return target(lambda raw: decode_text(raw, "a"), *seeds, b'<?xml encoding="koi8-r"?>\xd0')


def yolo_text() -> Target:
    rows = "0 .5 .5 .2 .2\n1 .1 .1 .5 .1 .3 .8 0.9\n0 .5 .5 .2 .2 .9 7\n0;0,5;0,5;0,2;0,2 # a\n"
    return target(lambda raw: drawn([yolo.read_yolo(raw, "a", ["x", "y"])]), rows)


def description() -> Target:
    return target(
        lambda raw: ultralytics.read_description(raw, "a"),
        "path: ../a\ntrain: [b, c.txt]\nval: &v d\ntest: *v\nnc: 2\nnames:\n  0: a\n  1: 'b'\n",
        'train: a\nnames: [a, "b\\x41"]\nkpt_shape: [17, 3]\ndownload: |\n  text\n',
    )


def coco() -> Target:
    outlines = [[], [np.ravel(RING).tolist(), [12, 8, 16, 8, 16, 12], [20, 9, 40, 9, 40, 20]]]
    outlines += [{"size": [32, 64], "counts": x} for x in ([40, 8, 2000], "X18`n1")]
    common = {"image_id": 1, "category_id": 2, "bbox": [8, 4, 20, 20], "area": 500}
    document = {
        "images": [{"id": 1, "file_name": "a.png", "width": 64, "height": 32}],
        "categories": [{"id": 2, "name": "hot"}],
        "annotations": [
            common | {"segmentation": x, "attributes": {"rotation": 9}} for x in outlines
        ],
    }
    return label_file("a.json", document)


def labelme() -> Target:
    mask = base64.b64encode(saved(NUMBERS[:20, :20] % 2)).decode()
    shapes = [
        {"shape_type": x, "points": RING[::2]} for x in ("rectangle", "circle", "mask", "line")
    ]
    shapes = [x | {"label": "hot", "mask": mask} for x in shapes]
    shapes += [{"label": "_background_", "points": RING[:3]}]
    return label_file("a.json", {"shapes": shapes, "imageWidth": 64, "imageHeight": 32})


def voc() -> Target:
    things = (
        "<bndbox><xmin>8</xmin><ymin>4</ymin><xmax>28</xmax><ymax>24</ymax></bndbox>",
        "<robndbox><cx>30</cx><cy>16</cy><w>20</w><h>8</h><angle>1.5</angle></robndbox>",
        "<polygon><x1>1</x1><y1>1</y1><x2>9</x2><y2>1</y2><x3>9</x3><y3>9</y3></polygon>",
    )
    body = "".join(f"<object><name>hot</name>{thing}</object>\n" for thing in things)
    size = "<size><width>64</width><height>32</height></size>"
    return label_file("a.xml", f"<annotation>{size}{body}</annotation>")


def cvat() -> Target:
    things = """<box label="a" frame="0" xtl="8" ytl="4" xbr="28" ybr="24" rotation="9"/>
        <ellipse label="a" frame="1" cx="30" cy="16" rx="10" ry="4"/>
        <mask label="a" frame="1" rle="2, 5, 5" left="3" top="4" width="4" height="3"/>
        <polygon label="background" frame="2" z_order="1" points="12,8;16,8;16,12"/>"""
    image = '<annotations><image name="a.png" width="64" height="32">{}</image></annotations>'
    track = f'<annotations><track label="a">{things}</track></annotations>'
    return label_file("a.xml", image.format(things), image.format('<tag label="a"/>'), track)


def label_studio() -> Target:
    bits = f"{8192:032b}{7:05b}{0x237F:016b}111{99:016b}{255:08b}111{8091:016b}{0:08b}"
    values: list[dict[str, Any]] = [
        {"x": 10, "y": 10, "width": 20, "height": 30, "rotation": 9},
        {"x": 30, "y": 30, "radiusX": 9, "radiusY": 9},
        {"points": RING},
        {"rle": np.packbits(list(map(int, bits))).tolist()},
    ]
    values = [x | {"labels": ["a"], "original_width": 64, "original_height": 32} for x in values]
    image = "/data/local-files/?d=a%20b.png"
    tasks = [
        [{"data": {"image": image}, "annotations": [{"result": [{"value": x} for x in xs]}]}]
        for xs in (values, [{"choices": ["a"]}])
    ]
    rows = [["annotation_id", "annotator", "image", "label"], [1, 1, image, json.dumps(values)]]
    csv.writer(table := io.StringIO()).writerows(rows)
    read_json, seeds = label_file("a.json", *tasks)
    read_csv, more = label_file("a.csv", table.getvalue())
    return lambda raw: (read_json if raw.startswith(b"[") else read_csv)(raw), seeds + more


def table() -> Target:
    return label_file(
        "a.csv",
        'sep=;\nTitle\npath;label;split\na.jpg;"x;\ny";train\n# note\nb.jpg;z;val\n',
        "filename, clean, dusty\na.jpg, 1, 0\nb.jpg, 0, 1\n",
        "filename,width,height,class,xmin,ymin,xmax,ymax\na.jpg,64,32,hot,8,4,28,24\n",
        "a.jpg\tx\nb.jpg\ty\n",
    )


def metadata() -> Target:
    entry = {"image_filepath": "a.jpg", "anomaly_class": "x"}
    return label_file("a.json", {"0": entry, "1": entry}, [entry], {"a.jpg": "x"})


def legends() -> Target:
    picture, file = saved(NUMBERS), masks.MaskFile("a.png", "a.")

    def read(raw: bytes) -> object:
        found = legend.read_legend(raw, "a.json" if raw.startswith(b"{") else "a.txt")
        return drawn(masks.read_masks([file], lambda _: picture, lambda _: found))

    lists = "# label:rgb\nbackground:0,0,0::\na:1,1,1::\n", "2 2 2 a\n", "Value, Class\n1, a\n"
    return target(read, *lists, "a\nb\nc", {"1": "a", "b": [2, 2, 2]})


def mask_images() -> Target:
    def read(raw: bytes) -> object:
        files = [masks.MaskFile("a", "a.")]
        return drawn(masks.read_masks(files, lambda _: raw, lambda _: legend.Legend()))

    forms = ("BMP", "L"), ("BMP", "P"), ("JPEG", "RGB"), ("PNG", "LA"), ("TIFF", "F")
    return target(read, *(saved(85 * NUMBERS, *form) for form in forms))


def tiff() -> Target:
    seeds, heat = [], 20.5 + NUMBERS[:6, :6].astype(np.float32)
    for options in (
        {},
        {"compression": "lzw", "predictor": True},
        {"tile": (16, 16), "bigtiff": True},
    ):
        bands, tags = np.dstack([heat, heat * 0 + 255]), [(42113, "s", 0, "-999"), (274, "H", 1, 6)]
        plain = {"photometric": "minisblack", "extrasamples": [2], "extratags": tags}
        tifffile.imwrite(file := io.BytesIO(), bands, **plain, **options)
        seeds.append(file.getvalue())
    return target(images.decode, *seeds)


def lens() -> Target:
    matrix, zeros = [600, 0, 319.5, 0, 600, 255.5, 0, 0, 1], [0.1, 0, 0, 0]
    return target(
        lambda raw: calibration.read_calibration(raw, "a"),
        f"%YAML:1.0\n---\nimage_width: 640\nK: !!opencv-matrix\n  data: {matrix}\nD: {zeros}\n",
        f"cam0:\n  intrinsics: [6, 6, 3, 2]\n  distortion_coeffs: {zeros}\n  resolution: [6, 5]\n",
        f"<s><K><data>{' '.join(map(str, matrix))}</data></K><D>0 0 0 0</D></s>",
        {"camera_matrix": {"data": matrix}, "dist": [zeros], "distortion_model": "equidistant"},
    )


def radiometric() -> Target:
    """Cover FLIR's records, DJI's counts, the JPEG's segments, and EXIF and XMP."""
    from pvjax.thermal.frame import read_thermal
    from pvjax.thermal.tags import read_tags

    camera = bytearray(0x320)
    struct.pack_into("<H30x6f4xf", camera, 0, 2, 0.9, 1, 263, 293, 293, 1, 0.5)
    struct.pack_into("<3f", camera, 0x58, 17000, 1430, 1)
    struct.pack_into("<if", camera, 0x308, -5000, 0.0125)
    counts = np.arange(17000, 17064, dtype="<u2").tobytes()
    data, record = struct.pack("<3H26x", 2, 8, 8) + counts, struct.Struct(">H10x2I12x")
    flir = b"FLIR\0\1\0\0" + struct.pack(">4s16x3I", b"FFF\0", 100, 32, 2)
    flir += record.pack(0x20, 96, len(camera)) + record.pack(1, 96 + len(camera), len(data))
    (exif := Image.Exif()).update({271: "DJI", 274: 6})
    xmp = b'<x:xmpmeta d:GimbalPitchDegree="-90" d:GpsLatitude="1.5"></x:xmpmeta>'
    jpeg = saved(NUMBERS[:8, :8], "JPEG", exif=exif, xmp=xmp)
    seeds = (
        jpeg[:2] + struct.pack(">2H", marker, len(body) + 2) + body + jpeg[2:]
        for marker, body in ((0xFFE1, flir + camera + data), (0xFFE3, counts))
    )
    return target(lambda raw: (read_tags(io.BytesIO(raw)), read_thermal(raw).unit), *seeds)


def subtitles() -> Target:
    from pvjax.thermal.srt import read_track

    cues = "[latitude: 1.5] [longitude: 2.5] [rel_alt: 30] [gb_pitch: -90]", "GPS(2.5,1.6,30M) H 9m"
    seed = "".join(f"{k}\n00:00:0{k},000 --> 00:00:09,000\n{x}\n\n" for k, x in enumerate(cues))
    return target(lambda raw: read_track(decode_text(raw, "a")).at(0.5), seed)


def torch_weights() -> Target:
    """Mutate only the pickle of a `.pth` file, since the zip's checksum would refuse all else."""
    from pvjax.weights.sources import read_source

    load = on_disk("a.pth", read_source)

    def read(raw: bytes) -> object:
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            archive.writestr("archive/data.pkl", raw)
            archive.writestr("archive/data/0", bytes(32))
        return load(file.getvalue())

    storage = "(Vstorage\nctorch\nFloatStorage\nV0\nVcpu\nI8\ntQ"
    tensor = f"ctorch._utils\n_rebuild_tensor_v2\n({storage}I2\n(I2\nI3\nt(I1\nI2\ntI00\ntR"
    return target(read, f"(Vw\n{tensor}d.")


def experiment() -> Target:
    from pvjax.sweep.experiment import load_experiment

    paths = sorted(Path(__file__).parents[1].glob("experiments/*.toml"))
    read = on_disk("a.toml", functools.partial(load_experiment, scale="quick"))
    return target(read, *(path.read_bytes() for path in paths))


TARGETS = {
    make.__name__: make
    for make in (
        *(text, yolo_text, description, coco, labelme, voc, cvat, label_studio, table, metadata),
        *(legends, mask_images, tiff, lens, radiometric, subtitles, torch_weights, experiment),
    )
}
