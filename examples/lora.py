"""Compare a linear probe on a frozen DINOv2 with LoRA in its last two blocks.

    python examples/lora.py [KEY=VALUE ...]

The arguments are settings for both variants, such as `data.source=photos/`.
"""

import sys

import pvjax.runtime

EXPERIMENT = {
    "name": "lora",
    "data.size": [112, 112],
    "model": {
        "name": "dinov2_s14",
        "pretrained": "hf:facebook/dinov2-small",
        "freeze": ["embedding", "block*"],
    },
    # The blocks before the first adapter stay frozen, so they run only once on each image.
    "train": {"views": 1, "epochs": 4},
    "reference": "probe",
    "variants": {
        "probe": {},
        "lora": {"model.lora": {"rank": 8, "layers": ["block1[01]/attention/qkv"]}},
    },
}

if __name__ == "__main__":
    pvjax.runtime.configure()  # Optional: it gives the command line's speed and compile cache.
    overrides = dict(argument.split("=") for argument in sys.argv[1:])
    results = pvjax.run(EXPERIMENT, overrides=overrides)
    for trial in results.trials:
        trained = f"{trial.trainable_params:,} of {trial.params:,} parameters"
        print(f"{trial.name} trained {trained}, top-1 {trial.metrics['top1']:.1%}")
