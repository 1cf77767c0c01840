"""Writes hub_references.json: what Transformers computes from the hub's weights.

Run it where torch and transformers are installed. The tests need neither.
"""

import json
from pathlib import Path

import numpy as np

STORED = Path(__file__).with_suffix(".json")
KEPT = 24


def picture(height, width):
    """Waves of three frequencies, already normalised: (1, height, width, 3)."""
    y, x, c = np.mgrid[:height, :width, :3]
    return (np.sin(y * (c + 1) / 9) + np.cos(x * x / 700 + c))[None].astype(np.float32)


def sample(output):
    """Values spread over the whole of an output."""
    flat = np.asarray(output).reshape(-1)
    return flat[np.linspace(0, len(flat) - 1, KEPT).astype(int)]


def main():
    import torch
    import transformers

    def run(kind, repository, *size):
        peer = getattr(transformers, kind).from_pretrained(repository).eval()
        with torch.no_grad():
            images = torch.from_numpy(picture(*size)).permute(0, 3, 1, 2)
            return peer(images, output_hidden_states=True)

    classifier = "AutoModelForImageClassification"
    outputs = {
        "vit_b16": run(classifier, "google/vit-base-patch16-224", 224, 224).logits,
        "resnet50": run(classifier, "microsoft/resnet-50", 96, 64).logits,
        "dinov2_s14": run("AutoModel", "facebook/dinov2-small", 224, 224).pooler_output,
        "ctfnet_dinov2": run("AutoModel", "facebook/dinov2-small", 84, 112).hidden_states[9],
    }
    rows = [f' "{name}": {json.dumps(sample(x).tolist())}' for name, x in outputs.items()]
    rows.append(f' "transformers": "{transformers.__version__}"')
    STORED.write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    main()
