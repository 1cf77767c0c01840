import json

import numpy as np
import pytest
import safetensors.numpy

from pvjax.errors import InputError
from pvjax.weights import model_file
from pvjax.weights.model_file import Calibration, locate, read_model

FIRST_FORMAT = {
    "format_version": 1,
    "task": "classify",
    "classes": ["a", "热斑"],
    "members": [
        {
            "model": "thermalnet",
            "options": {"stem": 8},
            "preprocessing": {"height": 40, "width": 24, "channels": 1},
            "flips": "all",
        }
    ],
    "data": {"name": "mine", "fingerprint": "abc", "split_seed": 7, "size": [40, 24]},
}
KERNEL = np.arange(6, dtype="f").reshape(2, 3)


def write(path, tensor="0/params/head/kernel", **changes):
    path.parent.mkdir(exist_ok=True)
    safetensors.numpy.save_file(
        {tensor: KERNEL}, path, {"pvjax": json.dumps(FIRST_FORMAT | changes)}
    )
    return str(path)


def test_a_file_without_calibration_loads_and_can_be_given_one(tmp_path):
    old = read_model(write(tmp_path / "old.safetensors"))
    assert old.description.calibration is None
    fitted = Calibration(temperature=0.7, threshold=0.4)
    old.with_description(calibration=fitted).save(tmp_path / "new.safetensors")
    new = read_model(str(tmp_path / "new.safetensors"))
    assert (new.description.calibration, new.description.classes) == (fitted, ("a", "热斑"))
    np.testing.assert_array_equal(new.variables[0]["params"]["head"]["kernel"], KERNEL)


def test_the_split_holds_for_the_training_data_alone(tmp_path):
    description = read_model(write(tmp_path / "m")).description
    assert description.split_of("abc").split_seed == 7
    assert description.split_of("abd") is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 99}, "Upgrade pvjax"),
        ({"calibration": {"temperature": 0}}, "temperature"),
        ({"members": []}, "members"),
        ({"tensor": "1/params/head/kernel"}, "lacks the weights"),
    ],
)
def test_a_faulty_description_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read_model(write(tmp_path / "m", **changes))


@pytest.mark.parametrize("kept", [0, 20, -4])
def test_a_truncated_file_is_refused(tmp_path, kept):
    write(path := tmp_path / "m")
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match="damaged"):
        read_model(str(path))


def test_models_are_found_by_folder_or_bundled_name(tmp_path, monkeypatch):
    monkeypatch.setattr(model_file, "BUNDLED", tmp_path)
    only = write(tmp_path / "one" / "model.safetensors")
    assert str(locate(str(tmp_path))) == str(locate(str(tmp_path / "one"))) == only
    assert write(tmp_path / "shipped.safetensors") == str(locate("shipped"))
    write(tmp_path / "two" / "model.safetensors")
    with pytest.raises(InputError, match="holds 2 trials"):
        locate(str(tmp_path))
    with pytest.raises(InputError, match=r"bundled one \(shipped\)"):
        locate("shiped")
