"""Install a trial of the experiment `thermal_frames` as the bundled model of that name.

python benchmarks/bundle_frames_model.py TRIAL
"""

import argparse

from pvjax.weights.model_file import BUNDLED, read_model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trial")
    args = parser.parse_args()

    # The hashes of the training images are larger than the weights, so they are left out. Those
    # images came from the split of `thermal`, so `pvjax evaluate` must use that split too.
    data = read_model("thermal").description.data
    model = read_model(args.trial).with_description(seen=None, data=data)
    model.save(BUNDLED / "thermal_frames.safetensors")


if __name__ == "__main__":
    main()
