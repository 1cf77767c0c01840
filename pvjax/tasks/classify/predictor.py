"""A trained classifier, as `pvjax.load` returns it.

Its `classes`, `predict` and `features`, and the fields of a `Prediction`, are public.
"""

import functools
import statistics
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np

from pvjax.data.config import SPLIT_KEYS, DataConfig
from pvjax.data.inputs import Images, Input, in_batches, inputs_of
from pvjax.data.sources.listing import class_key
from pvjax.errors import InputError, unknown
from pvjax.tasks.classify.calibration import PAPER_RULE, is_other
from pvjax.tasks.classify.crops import as_expected, takes_crops
from pvjax.tasks.classify.gradcam import grad_cam
from pvjax.tasks.classify.network import Ensemble, forward
from pvjax.tasks.classify.scoring import Scorer
from pvjax.tasks.extra_metrics import MetricFunction
from pvjax.tasks.head_input import features_in_batches
from pvjax.tasks.predictor import (
    Evaluation,
    Portable,
    Predictor,
    Result,
    ScoreRows,
    picture_path,
    with_warnings,
)
from pvjax.weights.model_file import Calibration, SavedModel, check_same_input, joined

if TYPE_CHECKING:
    from pvjax.data.dataset import Dataset

NO_MAPS = "is not explained: the model offers no feature maps for Grad-CAM."
FOREIGN = "is unlike every training image, so its probabilities mean little."
OTHER = "other"

MIN_PIXELS_PER_READ = 1 << 16
"""Small images are read for several batches at once, which is quicker than batch by batch."""

Rule = Literal["paper", "fitted"]


@dataclass(frozen=True, kw_only=True)
class Prediction(Result):
    """What a classifier says of one image.

    Attributes:
        label: The likeliest class, or "other" if a rule rejects the image. None if unreadable.
            With a threshold for faults, it is the likeliest class on that side of the threshold.
        probabilities: The calibrated probability of every class, likeliest first.
        fault_probability: The probability of any fault, if the model has a threshold for that.
        faulty: Whether it reaches the threshold that `test.recall` has fitted. None without one.
    """

    label: str | None = None
    probabilities: dict[str, float] = field(default_factory=dict)
    fault_probability: float | None = None
    faulty: bool | None = None

    def document(self) -> dict[str, Any]:
        """Return the fields that are not empty, for JSON. A `faulty` of false is kept."""
        return super().document() | self._verdict()

    def _verdict(self) -> dict[str, Any]:
        """Return the two fields that a threshold for faults adds, if the model has one."""
        if self.faulty is None:
            return {}
        return {"faulty": self.faulty, "fault_probability": self.fault_probability}

    def rows(self, top: int) -> list[dict[str, Any]]:
        """Return one row: the label, its probability, and then the next `top - 1` classes."""
        if self.error:
            return [{"path": self.path, "label": None, "probability": None, "error": self.error}]
        label_first = sorted(self.probabilities.items(), key=lambda item: item[0] != self.label)
        (_, best), *runners_up = label_first[:top]
        row: dict[str, Any] = {"path": self.path, "label": self.label, "probability": best}
        row |= self._verdict()
        for rank, (name, probability) in enumerate(runners_up, 2):
            row |= {f"label_{rank}": name, f"probability_{rank}": probability}
        if self.explanation:
            row["explanation"] = self.explanation
        return [row]


class Classifier(Predictor):
    """A trained classifier, or an ensemble of several.

    Attributes:
        ensemble: Its networks.
        gives_one_label: Whether an image has exactly one class, so that probabilities sum to 1.
    """

    options: ClassVar[tuple[str, ...]] = ("other", "explain", "features")
    scorer_class: ClassVar[type[Scorer]] = Scorer
    gives_one_label: ClassVar = True

    def __init__(self, saved: SavedModel) -> None:
        super().__init__(saved)
        self._calibration = saved.description.calibration or Calibration(temperature=1)
        rule = saved.description.fault_rule
        self._scorer = self.scorer_class(self.classes, {}, self._calibration, rule)
        self._turns_crops = takes_crops(self.preprocessing) and saved.description.turns_crops
        self.ensemble = Ensemble(saved)

    @staticmethod
    def join(names: Sequence[str], models: Sequence[SavedModel]) -> SavedModel:
        """Combine classifiers of the same classes into an ensemble.

        No validation data is at hand, so the ensemble gets the mean of their temperatures and no
        thresholds. It has a test split of its own only if all the models have the same one.

        Raises:
            InputError: The models differ in their task, their classes or their kind of input.
        """
        descriptions = [saved.description for saved in models]
        first, same_split = descriptions[0], True
        for name, other in zip(names[1:], descriptions[1:], strict=True):
            same = list(map(class_key, other.classes)) == list(map(class_key, first.classes))
            if not same or other.task != first.task:
                raise InputError(
                    f"{names[0]} and {name} make no ensemble. Give classifiers of the same classes."
                )
            check_same_input(first, other.members[0].preprocessing.temperatures, names[0], name)
            for key in ("fingerprint", *SPLIT_KEYS):
                same_split &= other.data.get(key) == first.data.get(key)

        temperatures = [d.calibration.temperature if d.calibration else 1 for d in descriptions]
        return joined(models).with_description(
            data=first.data if same_split else {"name": first.data.get("name")},
            calibration=Calibration(temperature=statistics.mean(temperatures)),
            fault_rule=None,
        )

    def predict(self, images: Images, *, other: Rule | None = None) -> list[Prediction]:
        """Classify images.

        Args:
            images: A path, a folder, a PIL image or an array, or a list of those.
            other: The rule by which a doubtful image is labelled "other": "paper" for a top
                probability under 0.3, or "fitted" for the threshold fitted on validation.

        Returns:
            A prediction for each image, in order. An unreadable image gets one with an `error`.

        Raises:
            InputError: The rule is unknown, or the model has no fitted threshold.
        """
        return with_warnings(self.stream(inputs_of(images), other=other))

    def features(self, images: Images) -> np.ndarray:
        """Compute the input of the head, for clustering, retrieval or another classifier.

        The images are prepared as `predict` prepares them, and averaged over the same flips.

        Args:
            images: A path, a folder, a PIL image or an array, or a list of those.

        Returns:
            `[N, D]` as float32, with a row for each image in the order of `predict`. The members of
            an ensemble lie side by side.

        Raises:
            InputError: An image cannot be read, or the model has no linear head.
        """

        def of_batch(batch: list[Input]) -> np.ndarray:
            fitted = []
            for image in batch:
                picture = image.band(self.preprocessing.temperatures)
                picture, _ = as_expected(picture, self.preprocessing, self._turns_crops)
                fitted.append(self.ensemble.fit(picture))
            members = zip(self.ensemble.networks, zip(*fitted, strict=True), strict=True)
            return np.concatenate([network.features(x) for network, x in members], axis=1)

        batch_size = min(network.batch_size for network in self.ensemble.networks)
        return features_in_batches(of_batch, images, batch_size)

    def stream(
        self,
        inputs: Iterable[Input],
        *,
        other: Rule | None = None,
        explain: Path | None = None,
        features: bool = False,
    ) -> Iterator[Prediction]:
        """Yield a prediction for each input, in order.

        Args:
            inputs: The images, which are decoded a few batches at a time.
            other: As for `predict`.
            explain: A folder in which to write a Grad-CAM sheet for each image.
            features: Whether those sheets also show the feature maps.
        """
        predict_batch = functools.partial(
            self._predict_batch, rule=self._rule(other), explain=explain, features=features
        )
        batch_size, shape = self.ensemble.batch_size, self.preprocessing
        batches = max(1, MIN_PIXELS_PER_READ // (batch_size * shape.height * shape.width))
        return in_batches(predict_batch, inputs, batches * batch_size)

    def evidence(self, picture: np.ndarray, label: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a decoded picture as the first member sees it, and a class's Grad-CAM heat."""
        network = self.ensemble.networks[0]
        image = network.fit(picture)
        explanation = grad_cam(network.module, network.variables, image, self.classes.index(label))
        return image, explanation.heat

    def evaluate(self, source: str, labels: str | None, split: str | None) -> Evaluation:
        """Score the model on labelled images, from the same predictions that `predict` gives."""
        from pvjax import console
        from pvjax.tasks.evaluation import known_classes, labelled_as_known, open_images, select

        description = self.saved.description
        dataset = open_images(self._open, description, source, labels)
        chosen = select(dataset, description, split)

        # Drop the images of classes that the model does not know.
        class_numbers = known_classes(description, dataset)
        is_known = labelled_as_known(dataset, class_numbers)[chosen.indices]
        if not is_known.all():
            left_out = console.count(int((~is_known).sum()), "image")
            console.warn(f"left out {left_out} of those classes.")
        if not is_known.any():
            raise InputError(f"that split of {source} has no class of the model. Use --split all.")
        chosen = chosen.where(is_known)

        stream = self._predict_samples(dataset, chosen.indices, lambda i: dataset.original(i)[0])
        with console.progress() as bar:
            predictions = list(bar.track(stream, len(chosen.indices), description="Scoring"))
        truth = self._truth(dataset, chosen.indices, class_numbers)
        scores = self._score_rows(predictions, truth, {})(np.arange(len(truth)))
        rows = []
        for prediction, label in zip(predictions, truth, strict=True):
            rows.append({"path": prediction.path, "truth": self._name_of(label)})
            rows[-1]["label"] = prediction.label
        return chosen.scored(self.classes, scores, predictions, predictions=rows)

    def run_on(
        self,
        dataset: "Dataset",
        indices: np.ndarray,
        class_numbers: Mapping[str, int],
        metrics: Mapping[str, MetricFunction],
    ) -> ScoreRows:
        """Classify labelled images, and return a function that scores any part of them."""
        # A sweep scores many models on one source. Where they take the very images that its cache
        # holds, no file is decoded again.
        heights, widths, _ = dataset.survey.shapes[:, -1].T
        takes_prepared = not (self._turns_crops and (widths > heights).any()) and all(
            member.preprocessing == dataset.preprocessing and not member.segmenter
            for member in self.saved.description.members
        )

        def read(index: int) -> np.ndarray:
            return dataset.image(index) if takes_prepared else dataset.original(index)[0]

        predictions = list(self._predict_samples(dataset, indices, read))
        return self._score_rows(predictions, self._truth(dataset, indices, class_numbers), metrics)

    @staticmethod
    def _open(config: DataConfig) -> "Dataset":
        """Open images with the kind of labels that this model gives."""
        from pvjax.data.dataset import Labelled
        from pvjax.data.sources.labelled import scan

        return Labelled(scan(config.source, config.labels), config)

    def _truth(
        self, dataset: "Dataset", indices: np.ndarray, class_numbers: Mapping[str, int]
    ) -> np.ndarray:
        """Translate the classes of these samples to the model's labels."""
        return np.array([class_numbers[dataset.samples[index].target] for index in indices])

    def _name_of(self, truth: Any) -> str:
        """Put one entry of `_truth` into words."""
        return self.classes[truth]

    def _predict_samples(
        self, dataset: "Dataset", indices: np.ndarray, read: Callable[[int], np.ndarray]
    ) -> Iterator[Prediction]:
        """Yield a prediction for each of these samples, whose pictures `read` gives."""
        inputs = (Input(dataset.paths[index], functools.partial(read, index)) for index in indices)
        for prediction in self.stream(inputs):
            if prediction.error:
                raise InputError(f"{dataset.config.source} cannot be scored: {prediction.error}")
            yield prediction

    def _score_rows(
        self,
        predictions: Sequence[Prediction],
        truth: np.ndarray,
        metrics: Mapping[str, MetricFunction],
    ) -> ScoreRows:
        """Return a function that scores some of these predictions, which are calibrated already."""
        scorer = replace(self._scorer, functions=metrics, calibration=Calibration(temperature=1))
        by_image = [[each.probabilities[name] for name in self.classes] for each in predictions]
        logits = scorer.logits_of(np.array(by_image))
        return lambda rows: scorer.score(logits[rows], truth[rows])

    def portable(self) -> Portable:
        """Return a function from uint8 images at the model's size to `probabilities`.

        Raises:
            InputError: The members take different sizes, or one masks its images first.
        """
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
            return {"probabilities": self._activation(mean / self._calibration.temperature)}

        metadata = {
            "classes": self.classes,
            "threshold": self._calibration.threshold,
            "turn_landscape": self._turns_crops,
        }
        if rule := self._scorer.fault_rule:
            metadata |= {"healthy": rule.healthy, "fault_threshold": rule.threshold}
        return Portable(function, self.preprocessing, metadata)

    @staticmethod
    def _activation(logits: jax.Array) -> jax.Array:
        """Turn calibrated logits into probabilities, in an exported graph."""
        return jax.nn.softmax(logits)

    def _rule(self, other: Rule | None) -> Calibration | None:
        """Return the temperature and the threshold of the rule that `other` names, if any."""
        if other is None:
            return None
        rules = {"paper": PAPER_RULE, "fitted": self._calibration}
        if other not in rules:
            raise unknown("rule for other", other, rules)
        if rules[other].threshold is None:
            raise InputError(
                'this model has no fitted threshold. Use the rule "paper", or a single trial or '
                "ensemble of a sweep."
            )
        return rules[other]

    def _predict_batch(
        self, batch: list[Input], rule: Calibration | None, explain: Path | None, features: bool
    ) -> list[Prediction]:
        """Decode some inputs, run those that are readable together, and describe each."""
        if explain:
            from pvjax.tasks import drawing  # Plain prediction does without the drawing code.

        # Decode and resize. Only the resized images are kept, by their position in the batch.
        predictions, fitted, panels = [], {}, {}
        for i, image in enumerate(batch):
            try:
                picture = image.band(self.preprocessing.temperatures)
            except InputError as error:
                predictions.append(Prediction(path=image.path, error=str(error)))
                continue
            picture, warnings = as_expected(picture, self.preprocessing, self._turns_crops)
            predictions.append(Prediction(path=image.path, warnings=warnings))
            fitted[i] = self.ensemble.fit(picture)
            if explain:
                panels[i] = drawing.panel(picture)
        if not fitted:
            return predictions

        judgement = self.ensemble.judge(list(fitted.values()))
        for i, logits, distance in zip(fitted, judgement.logits, judgement.distances, strict=True):
            predictions[i] = self._labelled(predictions[i], logits, distance, rule)
            if explain:
                predictions[i] = self._explained(
                    predictions[i], panels[i], fitted[i], explain, features
                )
        return predictions

    def _labelled(
        self, blank: Prediction, logits: np.ndarray, distance: float, rule: Calibration | None
    ) -> Prediction:
        """Fill in one image's label and probabilities, and warn if the image is foreign."""
        calibrated = self._scorer.probabilities(logits)
        order = np.argsort(-calibrated, kind="stable")
        is_rejected = rule is not None and is_other(logits, rule, distance)

        # A threshold for faults decides first, and then the likeliest class on its side is taken.
        best, fault_probability, faulty = order[0], None, None
        if fault_rule := self._scorer.fault_rule:
            healthy = fault_rule.healthy
            fault_probability = float(self._scorer.fault_probabilities(calibrated, healthy))
            faulty = fault_probability >= fault_rule.threshold
            is_on_that_side = self._scorer.fault_classes(healthy) == faulty
            best = np.where(is_on_that_side, calibrated, -1).argmax()
        return Prediction(
            path=blank.path,
            warnings=(*blank.warnings, FOREIGN) if distance > 1 else blank.warnings,
            label=OTHER if is_rejected else self.classes[best],
            probabilities={self.classes[label]: float(calibrated[label]) for label in order},
            fault_probability=fault_probability,
            faulty=faulty,
        )

    def _explained(
        self,
        prediction: Prediction,
        panel: Any,
        images: list[np.ndarray],
        folder: Path,
        features: bool,
    ) -> Prediction:
        """Write the Grad-CAM sheet of a prediction's class, and note where it is."""
        from pvjax.tasks.classify.pictures import write_explanation

        name = next(iter(prediction.probabilities))
        if prediction.label in prediction.probabilities:
            name = prediction.label
        probability = prediction.probabilities[name]
        target = picture_path(folder, prediction.path)
        original = f"{name}\n{probability:.0%}", panel
        views = zip(self.ensemble.networks, images, strict=True)
        if write_explanation(target, original, views, self.classes.index(name), features):
            return replace(prediction, explanation=str(target))
        return replace(prediction, warnings=(*prediction.warnings, NO_MAPS))
