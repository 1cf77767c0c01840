from hypothesis import given
from hypothesis import strategies as st

from pvjax.data.sources.listing import class_key, find_images, natural_key


def test_images_are_found_by_content_in_natural_order(tree):
    wanted = ["2.PNG", "10.jpg", "a b/图 1.dat", "a b/深/no extension", "B/1.tif"]
    root = tree([*wanted, "__MACOSX/._2.PNG", "._2.PNG", ".cache/x.png"])
    for junk in ("desktop.ini", ".DS_Store", "Thumbs.db", "2.json", "a.csv", "a.txt", "LICENSE"):
        (root / junk).write_text("BMW")
    assert find_images([root]) == [root / name for name in wanted]


def test_bad_files_come_back_for_the_caller_to_report(tmp_path):
    (tmp_path / "empty.jpg").touch()
    (tmp_path / "link.jpg").symlink_to("gone.jpg")
    (tmp_path / "notes.txt").touch()
    found = find_images([tmp_path, str(tmp_path / "notes.txt"), tmp_path / "absent.png"])
    assert [path.name for path in found] == ["empty.jpg", "link.jpg", "notes.txt", "absent.png"]


def test_links_are_followed_but_never_upwards(tree):
    root, other = tree(["a/1.png"]), tree(["2.png"], "other")
    (root / "a" / "up").symlink_to(root)
    (root / "a" / "above").symlink_to(root.parent)
    (root / "itself").symlink_to(root / "itself")
    (root / "b").symlink_to(other)
    assert find_images([root]) == [root / "a/1.png", root / "b/2.png"]


@given(st.lists(st.integers(0, 10**12)))
def test_numbers_sort_as_numbers(numbers):
    names = sorted((f"img{n}.jpg" for n in numbers), key=natural_key)
    assert names == [f"img{n}.jpg" for n in sorted(numbers)]


def test_case_and_spaces_alone_make_no_new_class():
    assert len(set(map(class_key, ["Hot Spot", " hot  spot", "HOTSPOT", "Hot\u3000Spot"]))) == 1
    assert class_key("Cell") != class_key("Cell-Multi")
