import pytest

from pvjax.data.check import check, open_source
from pvjax.errors import InputError

BOX = "0 0.5 0.5 0.25 0.5\n"


def files(root, *parts, box=BOX):
    found = {f"{root}images/{part}/0.png": None for part in parts}
    return found | {f"{root}labels/{part}/0.txt": box for part in parts}


def test_the_named_file_counts_and_a_folder_of_two_is_refused(write):
    folder = write(
        files("el/", "train", "val", box="7 broken")
        | files("roof/", "train", "val")
        | {"el.yaml": "train: el/images/train\nnames: [crack]", "notes.json": "{"}
        | {"roof.yaml": "train: roof/images/train\nval: roof/images/val\nnames: [bird drop]"}
    )
    found = check(f"{folder}/roof.yaml")
    assert (found["images"], found["classes"], found["problems"]) == (2, {"bird drop": 2}, [])
    with pytest.raises(InputError, match=r"el\.yaml, roof\.yaml name different classes"):
        check(folder)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("set/a.yaml", "train: images/x\nval: images/y"),
        ("set/a.yaml", "train: ../images/x\nvalidation: ../images/y\ntest:"),
        ("set/a.yaml", "train: [images\\x]\nval: &a ./images/y/\ntest: null\ndownload: exit 1"),
        ("set/a.yaml", "train: images/x\nval: y.txt"),
        ("set/a.yaml", "path: ./\nTrain: x.txt\nValidation: y.txt"),
        ("set/a.yaml", "path: /content/gone\ntrain: images/x\nval: images/y"),
        ("set/a.yaml", "train: /content/gone/images/x\nval: C:\\gone\\images\\y"),
        ("set/a.yaml", "train: set/images/x\nval: set/images/y"),
        ("a.yml", "path: set\ntrain: images/x\nval: images/y"),
        ("configs/a.yaml", "path: ../set\ntrain: images/x\nval: images/y"),
        ("configs/a.yaml", "path: {top}/set\ntrain: images/x\nval: y.txt"),
        ("configs/a.yaml", "train: {top}/set/images/x\nval: [../set/images/y]"),
        ("deep/configs/a.yaml", "path: set\ntrain: images/x\nval: images/y"),
    ],
)
def test_path_rules(write, tmp_path, monkeypatch, name, text):
    monkeypatch.chdir(tmp_path)
    lists = {"set/x.txt": "data/images/x/0.png\n", "set/y.txt": "./images/y/0.png\r\n"}
    described = {name: text.format(top=tmp_path) + "\nnc: 1\nnames: {0: hot}"}
    write(files("set/", "x", "y", "unlisted") | lists | described)
    dataset = open_source(name)
    assert [path[-7:] for path in dataset.paths] == ["x/0.png", "y/0.png"]
    assert dataset.parts.tolist() == [0, 1] and dataset.counts() == {"hot": 2}


def test_the_keys_overrule_the_folders_names(write):
    text = "train: [images/train, images/val]\nval: images/test\ntest: gone\nnc: 2"
    dataset = open_source(write(files("", "train", "val", "test") | {"a.yaml": text}) + "/a.yaml")
    assert dataset.parts.tolist() == [1, 0, 0] and dataset.classes == ("0",)
    assert "`test: gone`" in dataset.problems[0]


def test_keypoints_are_no_polygon(write):
    row = BOX.strip() + " 0.1 0.1 0.9 0.9"
    folder = write(files("", "train", box=row) | {"data.yaml": "names: [a]\nkpt_shape: [2, 2]"})
    assert open_source(folder).boxes(0)[0].tolist() == [[24, 8, 40, 24]]


def test_each_set_in_a_folder_has_its_own_names(write):
    names = {"a/data.yaml": "names: [crack]", "b/data.yaml": "names: [dust]"}
    assert check(write(files("a/", "x") | files("b/", "x") | names))["classes"] == {
        "crack": 1,
        "dust": 1,
    }


ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(60))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("train: gone\nnames: [a]", "`train: gone`, and .*gone does not exist"),
        ("epochs: 3", "needs `names`"),
        ("names: [a]\n\ttrain: x", "not valid YAML.*line 2"),
        ("names: [a]\n\n\x07", "not valid YAML.*line 3"),
        (ALIASES + "names: *a60\nnc: *a60\ntrain: *a60", "a class has no name"),
    ],
)
def test_a_fault_is_named(write, text, message):
    with pytest.raises(InputError, match=message):
        check(write(files("", "train") | {"a.yaml": text}) + "/a.yaml")
