"""A classifier at work. `classes`, `predict` and a prediction's fields are the public API."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from pvjax.data.inputs import Images, Input, in_batches, inputs_of
from pvjax.errors import InputError, unknown
from pvjax.tasks.classify.calibration import PAPER_RULE, is_other, probabilities
from pvjax.tasks.classify.crops import as_expected, takes_crops
from pvjax.tasks.classify.gradcam import grad_cam
from pvjax.tasks.classify.network import Ensemble, forward
from pvjax.tasks.portable import Portable
from pvjax.weights.model_file import Calibration, SavedModel

if TYPE_CHECKING:
    from pvjax.tasks.classify.evaluation import Evaluation

OTHER = "other"
Rule = Literal["paper", "fitted"]


@dataclass(frozen=True, kw_only=True)
class Prediction:
    """`probabilities` has every class, likeliest first. An unreadable image has only an `error`."""

    path: str | None
    label: str | None = None
    probabilities: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    explanation: str | None = None
    error: str | None = None

    def document(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value}

    def rows(self, top: int) -> list[dict[str, Any]]:
        """For a table or CSV: the label, the top probability, and then the runners-up."""
        if self.error:
            return [{"path": self.path, "label": None, "probability": None, "error": self.error}]
        (_, best), *rest = list(self.probabilities.items())[:top]
        row: dict[str, Any] = {"path": self.path, "label": self.label, "probability": best}
        for rank, (name, probability) in enumerate(rest, 2):
            row |= {f"label_{rank}": name, f"probability_{rank}": probability}
        return [row | ({"explanation": self.explanation} if self.explanation else {})]


class Classifier:
    bands = 1
    options = ("other", "explain", "features")

    def __init__(self, saved: SavedModel) -> None:
        self.saved = saved
        self.classes = saved.description.classes
        self._calibration = saved.description.calibration or Calibration(temperature=1)
        self.ensemble = Ensemble(saved)
        self._shape = saved.description.members[0].preprocessing

    def predict(self, images: Images, *, other: Rule | None = None) -> list[Prediction]:
        """A prediction for each image, in order: give paths, folders, PIL images or arrays.

        `other` names the rule by which a doubtful image is labelled "other".
        """
        predictions = list(self.stream(inputs_of(images), other=other))
        doubted = {doubt: p.path for p in reversed(predictions) for doubt in p.warnings}
        for doubt, path in doubted.items():
            warnings.warn(f"{path or 'An image'} {doubt}", stacklevel=2)
        return predictions

    def stream(
        self,
        inputs: Iterable[Input],
        *,
        other: Rule | None = None,
        explain: Path | None = None,
        features: bool = False,
    ) -> Iterator[Prediction]:
        rule = self._rule(other)

        def work(batch: list[Input]) -> list[Prediction]:
            return self._predict(batch, rule, explain, features)

        return in_batches(work, inputs, self.ensemble.batch_size)

    def evidence(self, picture: np.ndarray, label: str) -> tuple[np.ndarray, np.ndarray]:
        """A decoded picture as the first member sees it, and its Grad-CAM heat for a class."""
        network = self.ensemble.networks[0]
        seen, number = network.fit(picture), self.classes.index(label)
        return seen, grad_cam(network.module, network.variables, seen, number).heat

    def evaluate(self, source: str, labels: str | None, split: str | None) -> "Evaluation":
        from pvjax.tasks.classify.evaluation import evaluate  # It needs the whole data layer.

        return evaluate(self, source, labels, split)

    def portable(self) -> Portable:
        """From uint8 images at the model's size to probabilities."""
        networks = self.ensemble.networks
        if any(network.member.preprocessing != self._shape for network in networks):
            raise InputError("the ensemble's members take different sizes. Export each alone.")
        if any(network.segmenter for network in networks):
            raise InputError(
                "this classifier masks each image at its own size, which one ONNX graph cannot. "
                "Export as .safetensors."
            )

        def function(images: jax.Array) -> dict[str, jax.Array]:
            logits = [forward(n.module, n.member.flips, n.variables, images) for n in networks]
            mean = sum(logits, jnp.float32(0)) / len(logits)
            return {"probabilities": jax.nn.softmax(mean / self._calibration.temperature)}

        metadata = {
            "classes": self.classes,
            "threshold": self._calibration.threshold,
            "turn_landscape": takes_crops(self._shape),
        }
        return Portable(function, self._shape, metadata)

    def _rule(self, other: Rule | None) -> Calibration | None:
        rules = {"paper": PAPER_RULE, "fitted": self._calibration}
        if other is not None and other not in rules:
            raise unknown("rule for other", other, rules)
        if other and rules[other].threshold is None:
            raise InputError(
                'this model has no fitted threshold. Use the rule "paper", or a single trial or '
                "ensemble of a sweep."
            )
        return rules[other] if other else None

    def _predict(
        self, batch: list[Input], rule: Calibration | None, explain: Path | None, features: bool
    ) -> list[Prediction]:
        fields: list[dict[str, Any]] = [{"path": image.path} for image in batch]
        fitted, panels = {}, {}
        if explain:
            from pvjax.tasks import drawing as pictures
            from pvjax.tasks.classify.task import explanation
        for i, image in enumerate(batch):
            try:
                picture, fields[i]["warnings"] = as_expected(image.read(), self._shape)
            except InputError as error:
                fields[i]["error"] = str(error)
                continue
            fitted[i] = self.ensemble.fit(picture)
            if explain:
                panels[i] = pictures.panel(picture)
        rows = self.ensemble.logits(list(fitted.values())) if fitted else ()
        for i, logits in zip(fitted, rows, strict=True):
            chances = probabilities(logits, self._calibration.temperature)
            order = np.argsort(-chances, kind="stable")
            label = OTHER if rule and is_other(logits, rule) else self.classes[order[0]]
            fields[i] |= {"label": label}
            fields[i]["probabilities"] = {self.classes[c]: float(chances[c]) for c in order}
            if explain:
                target = explanation.path_for(explain, batch[i].path or "image")
                caption = f"{self.classes[order[0]]}\n{chances.max():.0%}"
                views = zip(self.ensemble.networks, fitted[i], strict=True)
                explanation.write(target, (caption, panels[i]), views, order[0], features)
                fields[i]["explanation"] = str(target)
        return [Prediction(**values) for values in fields]
