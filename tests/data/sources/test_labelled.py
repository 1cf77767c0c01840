import json
import shutil
import zipfile

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from pvjax.data.sources import stores
from pvjax.data.sources.labelled import named_classes, scan
from pvjax.errors import InputError


def listing(index):
    return {sample.name: sample.target for sample in index.samples}


def test_class_folders_with_their_mess(tree):
    names = ["Hot Spot/1.png", "Hot Spot/New/2.png", "hotspot/3.png", "正常/1", "loose.png"]
    root = tree([*names, "__MACOSX/Hot Spot/._1.png"])
    (root / "unused").mkdir()
    index = scan(str(root))
    assert index.name == "set"
    assert listing(index) == dict(zip(names, ["Hot Spot"] * 3 + ["正常"], strict=False))
    assert index.read(index.samples[1].name) == (root / names[1]).read_bytes()
    assert ["loose.png" in index.problems[0], "unused" in index.problems[1]] == [True, True]


def test_a_zip_reads_as_its_folder(small, zipped):
    folder, archive = scan(str(small)), scan(str(zipped(small)))
    assert archive.name == "packed"
    assert list(listing(archive).items()) == list(listing(folder).items())
    assert [archive.read(archive.samples[i].name) for i in range(12)] == [
        folder.read(folder.samples[i].name) for i in range(12)
    ]


@pytest.mark.parametrize(
    ("names", "classes", "parts"),
    [
        (["Test/b/1.png", "train/a/1.png", "valid/A/1.png"], ("A", "b"), [2, 0, 1]),
        (["train/a/1.png", "train/b/1.png", "unsorted/1.png"], ("a", "b"), [0, 0]),
        (["test/1.png", "train/a/1.png", "train/b/1.png"], ("a", "b"), [0, 0]),
        (["bus/1.png", "train/1.png"], ("bus", "train"), [-1, -1]),
        (["x/y/only/1.png"], ("only",), [-1]),
    ],
)
def test_split_folders_are_told_from_classes(tree, names, classes, parts):
    index = scan(str(tree(names)))
    assert (index.classes, [s.part for s in index.samples]) == (classes, parts)


@pytest.mark.parametrize(
    "folders",
    [
        "D/CD D/UD P/CP P/UP W/CW W/UW",
        "Decks/Cracked Decks/Non-cracked Pavements/Cracked Pavements/Non-cracked "
        "Walls/Cracked Walls/Non-cracked",
    ],
)
def test_sdnet_layouts(tree, folders):
    index = scan(str(tree([f"SDNET/{folder}/1.jpg" for folder in folders.split()])))
    assert (index.name, index.classes) == ("sdnet2018", named_classes("sdnet2018"))
    assert tuple(listing(index).values()) == index.classes
    assert index.classes[:2] == ("deck-cracked", "deck-uncracked")


def test_a_label_file_is_found_and_its_paths_are_resolved(tree, zipped):
    root = tree([f"images/{stem}.jpg" for stem in "abcdefg"])
    (root / "labels.csv").write_text(
        "path,label,split\nimages\\a.jpg,x,train\nC:\\survey\\images\\B.JPG,X ,test\nc,y,val\n"
        "./images/d.jpg,x,\nimages/e.jpg,x,\nimages/e.jpg,y,\nimages/f.jpg,,\ngone.jpg,y,\n"
    )
    for source, labels in [(root, None), (zipped(root), None), (zipped(root), root / "labels.csv")]:
        index = scan(str(source), labels and str(labels))
        assert listing(index) == {f"images/{s}.jpg": c for s, c in zip("abcd", "xxyx", strict=True)}
        assert [s.part for s in index.samples] == [0, 2, 1, -1]
        disputed, absent, unlabelled = index.problems
        assert "e.jpg as 'x' and as 'y'" in disputed and "gone.jpg" in absent
        assert "f.jpg" in unlabelled and "g.jpg" in unlabelled


def test_a_table_inside_one_class_is_a_sidecar(small):
    (small / "crack" / "labels.csv").write_text("path,label\n1.png,deep\n")
    assert scan(str(small)).classes == ("clean", "crack")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("path,label\n1.png,x", "could be clean/1.png, crack/1.png"),
        ("path,label\nother.png,x", "labels none of the images"),
        ("path,label,split\nclean/1.png,x,tset", "has split 'tset'"),
    ],
)
def test_labels_that_cannot_be_trusted_are_refused(small, table, message):
    (small / "labels.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        scan(str(small))


def test_bad_sources_are_refused_with_a_remedy(tmp_path, tree, small, zipped):
    (tmp_path / "void").mkdir()
    (tmp_path / "cut.zip").write_bytes(zipped(small).read_bytes()[:-200])
    for source, message in {
        "elvp": "Did you mean 'elpv'",
        "pv_visible": "kaggle.com.*--data PATH",
        "https://localhost/set.zip": "Download it first",
        tmp_path / "absent": "does not exist",
        tmp_path / "void": "holds no images",
        tmp_path / "cut.zip": "not a readable zip",
        tree(["1.png"], "flat"): "no classes",
    }.items():
        with pytest.raises(InputError, match=message):
            scan(str(source))
    with pytest.raises(InputError, match=r"absent\.csv cannot be read"):
        scan(str(small), str(tmp_path / "absent.csv"))


def test_zips_from_chinese_windows_and_names_that_climb_out(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in ("XXXX\\1.jpg", "ok/1.jpg", "../out/1.jpg"):
            archive.writestr(name, b"x")
    raw = (tmp_path / "a.zip").read_bytes()
    (tmp_path / "a.zip").write_bytes(raw.replace(b"XXXX", "热斑".encode("gbk")))
    index = scan(str(tmp_path / "a.zip"))
    assert listing(index) == {"ok/1.jpg": "ok", "热斑/1.jpg": "热斑"}
    assert index.read(index.samples[1].name) == b"x"


def test_size_limits(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a/1.jpg", bytes(1 << 20))
    index = scan(str(tmp_path / "a.zip"))
    monkeypatch.setattr(stores, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match=r"1\.jpg is over the limit"):
        index.read(index.samples[0].name)
    monkeypatch.setattr(stores, "SMALL_ARCHIVE_BYTES", 1000)
    with pytest.raises(InputError, match="200 times its size"):
        scan(str(tmp_path / "a.zip"))


def test_buckets(small, zipped, monkeypatch):
    bucket = MemoryFileSystem(global_store=False, skip_instance_cache=True)
    monkeypatch.setattr(fsspec.core, "url_to_fs", lambda url: (bucket, url.removeprefix("gs:/")))
    bucket.put(str(small), "/b/set", recursive=True)
    bucket.pipe({"/b/set.zip": zipped(small).read_bytes(), "/b/l.csv": b"crack/2.png,deep"})
    for source in ("gs://b/set/", "gs://b/set.zip"):
        index = scan(source)
        assert (index.name, listing(index)) == ("set", listing(scan(str(small))))
        assert index.read(index.samples[11].name) == (small / "crack/5.png").read_bytes()
    assert listing(scan("gs://b/set", "gs://b/l.csv")) == {"crack/2.png": "deep"}
    before = scan("gs://b/set").stamp()
    bucket.pipe("/b/set/crack/5.png", b"other")
    assert scan("gs://b/set").stamp() != before
    with pytest.raises(InputError, match="gs://b/absent cannot be read"):
        scan("gs://b/absent")


def test_elpv_by_name_and_a_folder_of_that_name_first(small, monkeypatch):
    index = scan("elpv")
    assert (index.name, index.classes) == ("elpv", named_classes("elpv"))
    assert [[*listing(index).values()].count(name) for name in index.classes] == [
        1508,
        295,
        106,
        715,
    ]
    shutil.move(small, small.parent / "elpv")
    monkeypatch.chdir(small.parent)
    assert (len(scan("elpv")), named_classes("elpv")) == (12, None)


def test_real_sets_are_recognised(real_data):
    visible = scan(str(real_data / "pv_visible"))
    assert (len(visible), visible.classes) == (878, named_classes("pv_visible"))
    thermal = scan(str(real_data / "InfraredSolarModules.zip"))
    assert (thermal.name, thermal.problems) == ("infrared_solar_modules", [])
    assert thermal.classes == named_classes("infrared_solar_modules")
    with zipfile.ZipFile(real_data / "InfraredSolarModules.zip") as archive:
        entries = json.loads(archive.read("InfraredSolarModules/module_metadata.json")).values()
    assert listing(thermal) == {e["image_filepath"]: e["anomaly_class"] for e in entries}
