"""A classifier at work. `classes`, `predict` and a prediction's fields are the public API."""

import functools
import statistics
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from pvjax.config.schema import parse
from pvjax.data.config import SPLIT_KEYS, DataConfig
from pvjax.data.inputs import Images, Input, in_batches, inputs_of
from pvjax.data.sources.listing import class_key
from pvjax.errors import InputError, unknown
from pvjax.tasks.classify.calibration import PAPER_RULE, is_other, probabilities
from pvjax.tasks.classify.crops import as_expected, takes_crops
from pvjax.tasks.classify.gradcam import grad_cam
from pvjax.tasks.classify.network import Ensemble, forward
from pvjax.tasks.predictor import (
    Evaluation,
    Portable,
    Predictor,
    Result,
    picture_path,
    with_warnings,
)
from pvjax.weights.model_file import Calibration, SavedModel, check_same_input, joined

NO_MAPS = "is not explained: the model offers no feature maps for Grad-CAM."
FOREIGN = "is unlike every training image, so its probabilities mean little."
SPLIT = {"fingerprint", *SPLIT_KEYS}
OTHER = "other"
PIXELS_AT_ONCE = 1 << 16
"""Small images are read for several calls at once, which is quicker than taking turns."""
Rule = Literal["paper", "fitted"]


@dataclass(frozen=True, kw_only=True)
class Prediction(Result):
    """`probabilities` has every class, likeliest first."""

    label: str | None = None
    probabilities: dict[str, float] = field(default_factory=dict)

    def rows(self, top: int) -> list[dict[str, Any]]:
        """For a table or CSV: the label, the top probability, and then the runners-up."""
        if self.error:
            return [{"path": self.path, "label": None, "probability": None, "error": self.error}]
        (_, best), *rest = list(self.probabilities.items())[:top]
        row: dict[str, Any] = {"path": self.path, "label": self.label, "probability": best}
        for rank, (name, probability) in enumerate(rest, 2):
            row |= {f"label_{rank}": name, f"probability_{rank}": probability}
        return [row | ({"explanation": self.explanation} if self.explanation else {})]


class Classifier(Predictor):
    options = ("other", "explain", "features")

    def __init__(self, saved: SavedModel) -> None:
        super().__init__(saved)
        self._calibration = saved.description.calibration or Calibration(temperature=1)
        self._turns = takes_crops(self.preprocessing) and saved.description.turns_crops
        self.ensemble = Ensemble(saved)

    @staticmethod
    def join(names: Sequence[str], models: Sequence[SavedModel]) -> SavedModel:
        """No validation data is at hand, so the ensemble has a mean temperature and no threshold.

        It has a test split of its own only if all the models have the same one.
        """
        first, *others = described = [saved.description for saved in models]
        for name, other in zip(names[1:], others, strict=True):
            same = list(map(class_key, other.classes)) == list(map(class_key, first.classes))
            if not same or other.task != first.task:
                raise InputError(
                    f"{names[0]} and {name} make no ensemble. Give classifiers of the same classes."
                )
            check_same_input(first, other.members[0].preprocessing.temperatures, names[0], name)
        one_split = all(o.data.get(key) == first.data.get(key) for o in others for key in SPLIT)
        temperatures = [d.calibration.temperature if d.calibration else 1 for d in described]
        return joined(models).with_description(
            data=first.data if one_split else {"name": first.data.get("name")},
            calibration=Calibration(temperature=statistics.mean(temperatures)),
        )

    def predict(self, images: Images, *, other: Rule | None = None) -> list[Prediction]:
        """A prediction for each image, in order: give paths, folders, PIL images or arrays.

        `other` names the rule by which a doubtful image is labelled "other".
        """
        return with_warnings(self.stream(inputs_of(images), other=other))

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

        size, shape = self.ensemble.batch_size, self.preprocessing
        calls = max(1, PIXELS_AT_ONCE // (size * shape.height * shape.width))
        return in_batches(work, inputs, calls * size)

    def evidence(self, picture: np.ndarray, label: str) -> tuple[np.ndarray, np.ndarray]:
        """A decoded picture as the first member sees it, and its Grad-CAM heat for a class."""
        network = self.ensemble.networks[0]
        seen, number = network.fit(picture), self.classes.index(label)
        return seen, grad_cam(network.module, network.variables, seen, number).heat

    def evaluate(self, source: str, labels: str | None, split: str | None) -> Evaluation:
        """From the very predictions that `predict` gives."""
        from pvjax import console
        from pvjax.data.dataset import Labelled
        from pvjax.data.sources.labelled import scan
        from pvjax.tasks.classify.metrics import score_logits
        from pvjax.tasks.evaluation import known_classes, select

        settings = {"source": source, "labels": labels}
        settings["temperatures"] = self.preprocessing.temperatures
        config = parse(DataConfig, settings, "--data")
        dataset = Labelled(scan(source, labels), config)
        chosen = select(dataset, self.saved.description, split)
        known = known_classes(self.saved.description, dataset)
        truth = np.array([known.get(dataset.samples[i].target, -1) for i in chosen.indices])
        if (truth < 0).any():
            console.warn(f"left out {(truth < 0).sum():,} images of those classes.")
        if not len((chosen := chosen.where(truth >= 0)).indices):
            raise InputError(f"that part of {source} has no class of the model. Use --split all.")
        truth = truth[truth >= 0]

        def read(index: int) -> np.ndarray:
            return dataset.original(index)[0]

        inputs = (Input(dataset.paths[i], functools.partial(read, i)) for i in chosen.indices)
        with console.progress() as bar:
            found = list(bar.track(self.stream(inputs), len(truth), description="Scoring"))
        if error := next((p.error for p in found if p.error), None):
            raise InputError(f"{source} cannot be scored: {error}")
        chances = np.array([[p.probabilities[name] for name in self.classes] for p in found])
        scores = score_logits(np.log(np.maximum(chances, 1e-300)), truth, self.classes)
        rows = [
            {"path": p.path, "truth": self.classes[label], "label": p.label}
            for p, label in zip(found, truth, strict=True)
        ]
        return chosen.scored(self.classes, scores, found, predictions=rows)

    def portable(self) -> Portable:
        """From uint8 images at the model's size to probabilities."""
        networks = self.ensemble.networks
        if any(network.member.preprocessing != self.preprocessing for network in networks):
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
            "turn_landscape": self._turns,
        }
        return Portable(function, self.preprocessing, metadata)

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
            from pvjax.tasks import drawing
            from pvjax.tasks.classify import pictures
        for i, image in enumerate(batch):
            try:
                picture = image.band(self.preprocessing.temperatures)
                picture, fields[i]["warnings"] = as_expected(
                    picture, self.preprocessing, self._turns
                )
            except InputError as error:
                fields[i]["error"] = str(error)
                continue
            fitted[i] = self.ensemble.fit(picture)
            if explain:
                panels[i] = drawing.panel(picture)
        judged = self.ensemble.judge(list(fitted.values())) if fitted else ()
        for i, logits, distance in zip(fitted, *judged, strict=True):
            chances = probabilities(logits, self._calibration.temperature)
            order = np.argsort(-chances, kind="stable")
            other = rule and is_other(logits, rule, distance)
            fields[i] |= {"label": OTHER if other else self.classes[order[0]]}
            fields[i]["warnings"] += (FOREIGN,) * bool(distance > 1)
            fields[i]["probabilities"] = {self.classes[c]: float(chances[c]) for c in order}
            if explain:
                target = picture_path(explain, batch[i].path)
                original = f"{self.classes[order[0]]}\n{chances.max():.0%}", panels[i]
                views = zip(self.ensemble.networks, fitted[i], strict=True)
                if pictures.write_explanation(target, original, views, order[0], features):
                    fields[i]["explanation"] = str(target)
                else:
                    fields[i]["warnings"] += (NO_MAPS,)
        return [Prediction(**values) for values in fields]
