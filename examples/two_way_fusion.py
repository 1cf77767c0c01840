"""Two-way cross-attention with an alignment loss. Arguments are settings, as `train.epochs=4`."""

import sys

import flax.linen as nn
import jax
import optax

import pvjax.runtime


class Exchange(nn.Module):
    """The CNN's map and the ViT's tokens attend to each other, and their means are aligned."""

    uses_guide = False  # It reads the tokens themselves, so `vit` is None.
    align: float = 0.1

    @nn.compact
    def __call__(self, cnn: jax.Array, vit: None, train: bool, *, tokens: jax.Array) -> tuple:
        cells = nn.LayerNorm()(cnn.reshape(len(cnn), -1, cnn.shape[-1]))
        tokens += nn.MultiHeadAttention(2, out_features=tokens.shape[-1])(tokens, cells)
        cnn += nn.MultiHeadAttention(2)(cells, nn.LayerNorm()(tokens)).reshape(cnn.shape)

        projected = nn.Dense(tokens.shape[-1])(cells.mean(1))
        cosine = optax.cosine_similarity(projected, tokens[:, 1:].mean(1), epsilon=1e-6).mean()
        self.sow("losses", "align", self.align * (1 - cosine))
        self.sow("metrics", "cosine", cosine)
        return cnn, tokens


LATE = {"model.options.fusion": ["ratio", "ratio", Exchange, Exchange]}
VARIANTS = {"ratio": {}, "aligned": LATE, "free": LATE | {"model.options.fusion_options.align": 0}}
EXPERIMENT = {"name": "two_way", "extends": "recipes/ctfnet", "variants": VARIANTS}

if __name__ == "__main__":
    pvjax.runtime.configure()  # Optional: it gives the command line's speed and compile cache.
    print(pvjax.run(EXPERIMENT, overrides=dict(word.split("=") for word in sys.argv[1:])))
