"""A published split is followed or named, and `data.lists` and `data.rename` settle the rest."""

import json

import numpy as np
import pydantic
import pytest
from PIL import Image

from pvjax.cli import main
from pvjax.data.check import findings, open_source
from pvjax.data.config import DataConfig
from pvjax.data.dataset import Dataset, Labelled, open_as_trained
from pvjax.data.index import Index, Sample
from pvjax.data.sources import stores
from pvjax.data.sources.labelled import scan
from pvjax.data.sources.mask_files import split_masks
from pvjax.data.sources.name_lists import read_names
from pvjax.errors import InputError

BOX = "0 0.5 0.5 0.3 0.3"
FRAMES = [f"set{number // 2:02}/V000/I{number % 2:05}" for number in range(12)]
PHOTOS = [f"{'clean' if number < 10 else 'crack'}/{number}.png" for number in range(20)]


def write(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(content if isinstance(content, str) else "\n".join(content))
    return str(root)


def scenes(tree, images, files=None):
    labels = {name.replace(".png", ".txt"): BOX for name in images}
    return write(tree(images), labels | (files or {}))


@pytest.fixture
def kaist(tree):
    """Twelve pairs, whose file names recur in every set."""
    lwir = [f"images/{frame.replace('/I', '/lwir/I')}.png" for frame in FRAMES]
    root = tree([*lwir, *(name.replace("lwir", "visible") for name in lwir)])
    write(root, {f"annotations/{frame}.txt": BOX for frame in FRAMES})
    return root


def test_one_list_for_each_split_is_followed(kaist):
    lists = {"imageSets/train-all-02.txt": FRAMES[:8], "imageSets/test-all-20.txt": FRAMES[8:]}
    dataset = open_source(write(kaist, lists))
    assert (dataset.parts.tolist(), dataset.problems) == ([0] * 8 + [2] * 4, [])


def test_rival_lists_are_named_and_the_user_chooses(kaist, zipped):
    lists = {
        "imageSets/train-all-02.txt": FRAMES[:8],
        "imageSets/test-all-01.txt": FRAMES[8:],
        "imageSets/test-all-20.txt": [*FRAMES[8::2], "set99/V000/I00000"],
    }
    [problem] = open_source(write(kaist, lists)).problems
    assert "test-all-01.txt" in problem and "test-all-20.txt" in problem

    chosen = {"train": "imageSets/train-all-02.txt", "test": "test-all-20.txt"}
    for source in (kaist, zipped(kaist)):
        dataset = open_source(str(source), lists=chosen)
        assert dataset.parts.tolist() == [0] * 8 + [2] * 2  # The test images' neighbours are out.
        missing, left_out = dataset.problems
        assert "set99" in missing and "set04/V000/lwir/I00001.png" in left_out


@pytest.mark.parametrize(
    "folders", ["train val testset", "TrainData ValData TestData", "el_img_train val el_img_test"]
)
def test_folders_that_are_clearly_splits_are_followed(tree, folders):
    folders = folders.split()
    images = [f"{folder}/{folder}{i}.png" for folder in folders for i in range(2)]
    dataset = open_source(scenes(tree, images))
    assert dataset.problems == []
    assert [folders[part] for part in dataset.parts] == [x.split("/")[0] for x in dataset.paths]


@pytest.mark.parametrize("layout", ["{split}set/{name}/{i}.png", "{name}/{split}/{i}.png"])
def test_class_folders_and_split_folders_nest_either_way(tree, layout):
    images = [
        layout.format(split=split, name=name, i=i)
        for split in ("train", "test")
        for name in ("clean", "crack")
        for i in range(2)
    ]
    dataset = open_source(str(tree(images)))
    assert (dataset.classes, dataset.problems) == (("clean", "crack"), [])
    assert dataset.parts.tolist() == [2 if "test" in path else 0 for path in dataset.paths]


@pytest.mark.parametrize("folder", ["final_test_v2", "holdout", "Eval"])
def test_a_doubtful_folder_is_named_until_the_user_settles_it(tree, folder):
    source = scenes(tree, ["may/a.png", "may/b.png", f"{folder}/c.png"])
    assert f"{folder}/" in open_source(source).problems[0]
    tested = open_source(source, lists={"test": folder})
    assert (sorted(tested.parts), tested.problems) == ([-1, -1, 2], [])
    assert open_source(source, lists={"train": "."}).problems == []


def test_names_that_only_resemble_splits_draw_no_warning(tree):
    classes = ["bullet train", "contest", "test tube", "valid_panels", "dev_board"]
    root = tree([f"test_data/{name}/test_{i}.png" for name in classes for i in range(2)])
    write(root, {"test_notes.txt": "It rained.", "test_data/contest/test_0.txt": "test_1"})
    dataset = open_source(str(root))
    assert (len(dataset.classes), set(dataset.parts), dataset.problems) == (5, {-1}, [])


def test_a_yaml_of_pairs_is_followed_and_its_other_keys_are_named(tree):
    names = [f"{band}/images/{i}.png" for band in ("infrared", "visible") for i in range(4)]
    root = tree(names)
    keys = "train_rgb: a.txt\nval_rgb: b.txt\ntrain_ir: c.txt\nval_ir: d.txt\nval_split: 0.2\n"
    files = {"a.txt": names[4:7], "b.txt": names[7:], "c.txt": names[:3], "d.txt": names[3:4]}
    files |= {f"infrared/labels/{i}.txt": BOX for i in range(4)}
    write(root, files | {"pairs.yaml": f"{keys}names: [hot]"})
    for source in (root, root / "pairs.yaml"):
        dataset = open_source(str(source))
        assert (dataset.parts.tolist(), dataset.problems) == ([0, 0, 0, 1], [])
    write(root, {"pairs.yaml": f"{keys}test_night: e.txt\nnames: [hot]"})
    assert "`test_night`" in open_source(str(root / "pairs.yaml")).problems[0]


def test_masks_in_folders_with_a_prefix_find_their_images(tree):
    root = tree([f"el_images_{split}/{i}.png" for split in ("train", "test") for i in range(2)])
    for split, width in (("train", 8), ("test", 16)):
        (root / f"el_masks_{split}").mkdir()
        mask = np.zeros((40, 48), np.uint8)
        mask[:8, :width] = 4
        for i in range(2):
            Image.fromarray(mask).save(root / f"el_masks_{split}/{i}.png")
    dataset = open_source(str(root))
    assert (dataset.parts.tolist(), dataset.problems) == ([2, 2, 0, 0], [])
    assert [dataset.boxes(i)[0][0, 2] for i in range(4)] == pytest.approx([16, 16, 8, 8])


@pytest.mark.parametrize("folder", ["pv_masks/images", "images_with_masks"])
def test_a_folder_of_pictures_may_mention_masks(folder):
    pictures, [mask] = split_masks([f"{folder}/a.png", "pv_masks/labels/a.png"])
    assert (pictures, mask.name) == ([f"{folder}/a.png"], "pv_masks/labels/a.png")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("held.txt", "clean/0.png\r\ncrack\\10.png\r\n"),
        ("held.txt", "/mnt/lab/photos/0.png 0\n/mnt/lab/photos/10.png 1"),
        ("held.txt", "0\n10"),
        ("held.csv", "label,file\nclean,0.png\ncrack,10.png"),
        ("splits.csv", "file,split\n0.png,test\n1.png,train\n10.png,test"),
        ("splits.csv", "file,split\n0.png,test\n1.png,train\n10.png,holdout"),
        ("splits.json", json.dumps({"train": ["1.png"], "test": ["0.png", "10.png"]})),
        ("splits.json", json.dumps({"test_day": ["0.png"], "test_night": ["10.png"]})),
        ("splits.json", json.dumps({"test": ["0.png", "10.png"], "test_size": 0.2})),
    ],
)
def test_a_list_may_come_in_many_forms_and_lie_anywhere(tree, tmp_path, name, content):
    write(tmp_path, {name: content})
    dataset = open_source(str(tree(PHOTOS)), lists={"test": str(tmp_path / name)})
    assert (np.flatnonzero(dataset.parts == 2).tolist(), dataset.problems) == ([0, 10], [])


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "neither a file nor a folder"), ("z.png", "names no image"), ("1", "could be clean/1")],
)
def test_a_list_that_cannot_be_followed_is_refused(small, content, message):
    write(small, {"held.txt": content} if content else {})
    with pytest.raises(InputError, match=message):
        open_source(str(small), lists={"test": "held.txt"})


@pytest.mark.parametrize(
    "settings", [{"lists": {"tset": "a"}}, {"lists": {"test": "a"}, "split": "random"}]
)
def test_lists_that_would_be_ignored_are_refused(settings):
    with pytest.raises(pydantic.ValidationError, match=r"data\.lists"):
        DataConfig(**settings)


@pytest.mark.parametrize("with_boxes", [False, True])
def test_folds_keep_listed_images_out_and_warn_otherwise(tree, capsys, with_boxes):
    files = {"test.txt": PHOTOS[::10], "val.txt": PHOTOS[1::10]}
    source = scenes(tree, PHOTOS, files) if with_boxes else write(tree(PHOTOS), files)
    lists = {"test": "test.txt", "val": "val.txt"}
    dataset, tested = open_source(source, lists=lists), []
    for fold in range(2):
        splits = dataset.split(DataConfig(source=source, lists=lists, folds=2, fold=fold))
        assert splits.val.tolist() == [1, 11]
        assert not {0, 10} & set(splits.train)
        tested += splits.test.tolist()
    assert sorted(tested) == [*range(2, 10), *range(12, 20)]
    assert "(2 images) is not used" in capsys.readouterr().err
    open_source(source).split(DataConfig(source=source, folds=2))
    assert "4 held-out images may be trained on" in capsys.readouterr().err


def test_a_task_of_the_users_own_is_warned_and_takes_lists(tree):
    store = stores.open_store(write(tree(PHOTOS), {"test.txt": PHOTOS[:2]}))

    def opened(**keys):
        return Dataset(Index("own", store, [Sample(x, 0.5) for x in PHOTOS]), DataConfig(**keys))

    assert "test.txt" in opened().problems[0]
    assert opened(lists={"test": "test.txt"}).parts.tolist() == [2] * 2 + [-1] * 18
    with pytest.raises(InputError, match="no classes to rename"):
        opened(rename={"a": "b"})


@pytest.mark.parametrize("with_boxes", [False, True])
def test_spellings_are_merged_or_named_and_rename_settles_them(tree, with_boxes):
    names = [
        "hot_spot",
        "hot_spot",
        "hot spot",
        "freight car",
        "feright car",
        "1-2",
        "12",
        "0.5 mm",
    ]
    if with_boxes:
        box = "<bndbox><xmin>8</xmin><ymin>8</ymin><xmax>30</xmax><ymax>30</ymax></bndbox>"
        voc = "<annotation><object><name>{}</name>" + box + "</object></annotation>"
        root = tree([f"{i}.png" for i in range(len(names))])
        source = write(root, {f"{i}.xml": voc.format(name) for i, name in enumerate(names)})
    else:
        source = str(tree([f"{name}/{i}.png" for i, name in enumerate(names)]))
    dataset = open_source(source)
    assert (dataset.counts()["hot_spot"], len(dataset.classes)) == (3, 6)
    [problem] = dataset.problems
    assert "'feright car' and 'freight car'" in problem

    # A dotted key in an experiment file arrives as nested tables.
    dataset = open_source(source, rename={"Feright car": "freight_car", "0": {"5 mm": "12"}})
    assert dataset.counts() == {"1-2": 1, "12": 2, "freight_car": 2, "hot_spot": 3}
    assert dataset.problems == []
    with pytest.raises(InputError, match="Did you mean 'hot_spot'"):
        open_source(source, rename={"hot_spt": "hot"})


def test_evaluation_takes_the_rules_of_the_training(tree, capsys):
    def opened(config):
        return Labelled(scan(config.source), config)

    source = write(tree(PHOTOS), {"held.txt": PHOTOS[::10]})
    config = DataConfig(source=source, lists={"test": "held.txt"}, rename={"crack": "fault"})
    trained = config.model_dump(mode="json") | {"fingerprint": opened(config).fingerprint}
    same = open_as_trained(opened, DataConfig(source=source), trained)
    assert (same.fingerprint, capsys.readouterr().err) == (trained["fingerprint"], "")

    other = write(tree(PHOTOS[:12], "other"), {"held.txt": PHOTOS[::10]})
    dataset = open_as_trained(opened, DataConfig(source=other), trained)
    assert (dataset.classes, set(dataset.parts)) == (("clean", "fault"), {-1})
    assert "data.lists are not applied" in capsys.readouterr().err


def test_the_check_takes_lists_and_new_names(tree, capsys):
    source = write(tree(PHOTOS), {"a.txt": PHOTOS[:1], "b.txt": PHOTOS[10:11]})
    flags = [
        "--list",
        "test",
        "a.txt",
        "--list",
        "test",
        "b.txt",
        "--rename",
        "crack",
        "fault",
        "--format",
        "json",
    ]
    assert main(["data", "check", source, *flags, "--format=json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["splits"] == {"train": 18, "val": 0, "test": 2}
    assert found["classes"] == {"clean": 10, "fault": 10}
    assert "splits" not in findings(open_source(source))


def test_an_image_whose_name_starts_with_a_hash_is_no_comment():
    listed = read_names(b"# held out: a.png\n#note\n#1.png\nb.png\n", "test.txt")
    assert list(listed.values()) == [["#1.png", "b.png"]]
