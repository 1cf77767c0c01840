"""EfficientNet (Tan and Le), its Lite form, and EfficientNet-CBAM (Lyu et al.)."""

import math
from functools import partial

import flax.linen as nn
import jax

from pvjax import ops
from pvjax.layers.basic import ConvNorm, Dense, Padding, dropout, tap
from pvjax.layers.inverted import ACTIVATIONS, Activation, Attention, InvertedResidual, Row
from pvjax.layers.stage import Stage

B0 = (
    Row(1, 16, blocks=1, stride=1),
    Row(6, 24, blocks=2, stride=2),
    Row(6, 40, blocks=2, stride=2, kernel=5),
    Row(6, 80, blocks=3, stride=2),
    Row(6, 112, blocks=3, stride=1, kernel=5),
    Row(6, 192, blocks=4, stride=2, kernel=5),
    Row(6, 320, blocks=1, stride=1),
)


class EfficientNet(nn.Module):
    """A stem, stages of inverted residual blocks, and a last stage of one 1×1 convolution.

    Attributes:
        classes: The number of logits.
        width: Compound scaling's factor for every channel count.
        depth: Its factor for every stage's number of blocks.
        stem: The stem's channels, before scaling.
        stages: A row of sizes for each stage, before scaling.
        features: The last stage's channels, before scaling.
        attention: The gate in each block.
        second_cbam: With `attention = "cbam"`, each block has two, as in Lyu et al.
        activation: That of all layers.
        dropout: The rate before the head.
        drop_path: Stochastic depth, which rises from 0 to this over the blocks.
        tensorflow: Use the padding and the BatchNorm epsilon of weights that were trained there.
        open_gates: Start each CBAM as the identity.
    """

    classes: int = 6
    width: float = 1.0
    depth: float = 1.0
    stem: int = 32
    stages: tuple[Row, ...] = B0
    features: int = 1280
    attention: Attention = "se"
    second_cbam: bool = True
    activation: Activation = "swish"
    dropout: float = 0.2
    drop_path: float = 0.2
    tensorflow: bool = False
    open_gates: bool = False

    @property
    def counts(self) -> list[int]:
        """The number of blocks in each stage, after scaling."""
        return [math.ceil(self.depth * row.blocks) for row in self.stages]

    @property
    def feature_maps(self) -> list[str]:
        """The names of the maps that a `Backbone` chooses from: the last stage at each stride."""
        names = []
        for stage, next_row in enumerate(self.stages[1:], 1):
            if next_row.stride > 1:
                names.append(f"map{stage}")
        return [*names, f"map{len(self.stages)}"]

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        """Return the logits `[N, classes]` of normalised images `[N, H, W, C]`."""
        padding: Padding = "SAME" if self.tensorflow else "centred"
        epsilon = 1e-3 if self.tensorflow else 1e-5
        conv = partial(ConvNorm, padding=padding, epsilon=epsilon)
        activation = ACTIVATIONS[self.activation]
        block = partial(
            InvertedResidual,
            activation=self.activation,
            attention=self.attention,
            second_cbam=self.second_cbam,
            padding=padding,
            epsilon=epsilon,
            open_gates=self.open_gates,
        )

        x = activation(conv(_widen(self.stem, self.width), 3, 2, name="stem")(images, train))
        for i, row in enumerate(self.stages):
            row = row._replace(features=_widen(row.features, self.width))
            blocks = []
            for b in range(self.counts[i]):
                rate = self.drop_path * (sum(self.counts[:i]) + b) / sum(self.counts)
                blocks.append(partial(block, row, drop_path=rate))
                row = row._replace(stride=1)
            x = tap(self, f"map{i + 1}", Stage(blocks, name=f"stage{i + 1}")(x, train))

        last = len(self.stages) + 1
        x = activation(conv(_widen(self.features, self.width), name=f"stage{last}")(x, train))
        x = ops.spatial_mean(tap(self, f"map{last}", x))
        return Dense(self.classes, name="head")(dropout(self, x, self.dropout, train))


def _widen(channels: int, width: float) -> int:
    """Scale a channel count to the nearest multiple of 8 that does not lose a tenth of it."""
    wanted = channels * width
    return 8 * max(int(wanted / 8 + 0.5), math.ceil(0.9 * wanted / 8))


_SERIES = {
    "b0": EfficientNet(),
    "b1": EfficientNet(width=1.0, depth=1.1),
    "b2": EfficientNet(width=1.1, depth=1.2, dropout=0.3),
    "b3": EfficientNet(width=1.2, depth=1.4, dropout=0.3),
    "b4": EfficientNet(width=1.4, depth=1.8, dropout=0.4),
    "b5": EfficientNet(width=1.6, depth=2.2, dropout=0.4),
    "b6": EfficientNet(width=1.8, depth=2.6, dropout=0.5),
    "b7": EfficientNet(width=2.0, depth=3.1, dropout=0.5),
}

SIZES = {
    **{f"efficientnet_{b}": net for b, net in _SERIES.items()},
    **{f"efficientnet_{b}_cbam": net.clone(attention="cbam") for b, net in _SERIES.items()},
    "efficientnet_lite0": EfficientNet(attention="none", activation="relu6", tensorflow=True),
}

_SMALL = EfficientNet(
    stem=24,
    stages=(Row(2, 24, 1, 2), Row(4, 48, 1, 2), Row(4, 80, 2, 2)),
    features=256,
    dropout=0.1,
    drop_path=0.0,
)
_SMALL_CBAM = _SMALL.clone(attention="cbam")

SMALL_SIZES = {
    "efficientnet_b0_small": _SMALL,
    "efficientnet_b0_cbam_small": _SMALL_CBAM,
    "efficientnet_b1_cbam_small": _SMALL_CBAM.clone(width=1.2),
    "efficientnet_b2_cbam_small": _SMALL_CBAM.clone(width=1.2, depth=1.2),
    "efficientnet_b3_cbam_small": _SMALL_CBAM.clone(width=1.4, depth=1.4),
}
