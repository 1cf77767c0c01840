"""MobileNetV2 (Sandler et al.): the network that EfficientNet grew from, with ReLU6 and no gate."""

from pvjax.layers.inverted import Row
from pvjax.models.efficientnet import EfficientNet

_V2 = EfficientNet(
    stages=(
        Row(1, 16, blocks=1, stride=1),
        Row(6, 24, blocks=2, stride=2),
        Row(6, 32, blocks=3, stride=2),
        Row(6, 64, blocks=4, stride=2),
        Row(6, 96, blocks=3, stride=1),
        Row(6, 160, blocks=3, stride=2),
        Row(6, 320, blocks=1, stride=1),
    ),
    attention="none",
    activation="relu6",
    drop_path=0.0,
)
_SMALL_STAGES = (Row(2, 24, 1, 2), Row(4, 48, 1, 2), Row(4, 80, 2, 2))

SIZES = {"mobilenet_v2": _V2}
SMALL_SIZES = {
    "mobilenet_v2_small": _V2.clone(stem=24, stages=_SMALL_STAGES, features=256, dropout=0.1)
}
