import json
import shutil

from pvjax.data.check import check


def test_a_clean_set_has_no_problems(small):
    report = {"images": 12, "classes": {"clean": 6, "crack": 6}, "duplicate_groups": 0}
    assert json.loads(json.dumps(check(str(small)))) == report | {"problems": []}


def test_each_problem_is_named(tree):
    root = tree(
        [f"{part}/{name}/{i}.png" for part in ("train", "test") for name in "ab" for i in range(3)]
        + ["train/tiny/0.png", "test/late/0.png", "test/late/1.png", "test/late/2.png"]
    )
    shutil.copy(root / "train/a/0.png", root / "train/b/twin.png")
    shutil.copy(root / "train/a/1.png", root / "test/a/leak.png")
    (root / "train/void").mkdir()
    (root / "train/lost").mkdir()
    (root / "train/lost/0.png").touch()
    report = check(str(root))
    assert (report["images"], report["duplicate_groups"], report["classes"]["lost"]) == (18, 2, 0)
    expected = [
        "train/lost/0.png is empty",
        "train/void holds no images",
        "'late' has no image in the training split",
        "'lost' has no readable image",
        "'tiny' needs 3 distinct pictures and has 1",
        "across splits: test/a/leak.png (test), train/a/1.png (train)",
        "conflicting labels: train/a/0.png (a), train/b/twin.png (b)",
    ]
    for problem, words in zip(report["problems"], expected, strict=True):
        assert words in problem
