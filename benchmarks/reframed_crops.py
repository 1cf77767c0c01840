"""Write the training data of the bundled model `thermal_frames`.

python benchmarks/reframed_crops.py InfraredSolarModules.zip OUT

The data set's crops are sharp and well centred. Those that `pvjax modules` cuts from a frame are
often coarse, blurred and a little off, so that a seam or the ground intrudes. This script puts each
crop into a small table, films that with a random camera, and cuts the module out again. Every crop
stays in the split that it has for the model `thermal`.
"""

import argparse
from pathlib import Path

import cv2
import numpy as np
from modules import HEALTHY

import pvjax
from pvjax import runtime
from pvjax.data.config import DataConfig
from pvjax.data.dataset import prepare
from pvjax.field.modules.crops import HEIGHT, WIDTH, Crop, rectify
from pvjax.tasks.evaluation import select

Rng = np.random.Generator

COPIES = {"train": 8, "val": 2, "test": 2}
MARGIN = 12
"""The pixels of the table that are drawn around the module, at the crop's resolution."""
SHARP_CHANCE = 0.35
COARSE_WIDTHS = (6, 20)
"""Unless the view is sharp, a module's short side spans this many of the sensor's pixels."""


def levelled(crop: np.ndarray, random: Rng) -> np.ndarray:
    """Return a crop with a median of zero, flipped at random, and trimmed by up to two pixels.

    Many crops of the data set include the module's cold frame. Trimming varies how much of it.
    """
    left, right, top, bottom = random.integers(0, random.choice([1, 3]), 4)
    face = crop[top : HEIGHT - bottom, left : WIDTH - right].astype(np.float32)
    face = cv2.resize(face, (WIDTH, HEIGHT), interpolation=cv2.INTER_CUBIC)
    return face[:: random.choice([1, -1]), :: random.choice([1, -1])] - np.median(face)


def table_around(crop: np.ndarray, neighbour: np.ndarray, random: Rng) -> np.ndarray:
    """Surround a crop with seams, with copies of a healthy neighbour, and sometimes with ground."""
    faces = np.tile(levelled(neighbour, random), (3, 3)) + random.normal(0, 4)
    faces[HEIGHT:-HEIGHT, WIDTH:-WIDTH] = levelled(crop, random)
    table = faces[HEIGHT - MARGIN : MARGIN - HEIGHT, WIDTH - MARGIN : MARGIN - WIDTH]

    # The transposed table is a view, so the second pass paints the columns of the same pixels.
    for rows in (table, table.T):
        is_cold = random.random() < 0.85
        seam = -random.uniform(0, 70) if is_cold else random.uniform(0, 20)
        for from_outside in (rows, rows[::-1]):
            from_outside[MARGIN - random.integers(1, 4) : MARGIN] = seam
            if random.random() < 0.12:  # A clamp or a tracker's bearing is cold, and juts in.
                middle = rows.shape[1] // 2 + random.integers(-6, 7)
                half_length, depth = random.integers(2, 9), random.integers(1, 7)
                clamp = np.s_[: MARGIN + depth, middle - half_length : middle + half_length]
                from_outside[clamp] -= random.uniform(10, 90)
            if random.random() < 0.2:  # The table ends here. No seam may show against warm ground.
                ground = from_outside[: MARGIN + random.integers(-1, 3)]
                ground[:] = random.normal(0, 50) + random.normal(0, 15, ground.shape)

    if random.random() < 0.15:  # The junction box warms the middle of one end.
        box = np.zeros_like(table)
        middle = MARGIN + WIDTH // 2
        box[MARGIN : MARGIN + random.integers(2, 5), middle - 3 : middle + 3] = 1
        table += random.uniform(5, 25) * cv2.GaussianBlur(box, (0, 0), 1)

    # Wind and the lens make a frame's level drift, and some cameras leave a grain.
    y, x = np.indices(table.shape)
    drift = random.normal(0, 0.12) * x + random.normal(0, 0.08) * y
    grain = cv2.GaussianBlur(random.normal(0, random.choice([0, 6]), table.shape), (0, 0), 1)
    return (table + drift + grain).astype(np.float32)


def film(table: np.ndarray, random: Rng) -> np.ndarray:
    """Return the table as a random camera saves it, with its resolution, blur, noise and JPEG."""
    if random.random() < SHARP_CHANCE:
        scale_x = scale_y = random.uniform(0.85, 1.3)
        blur, quality = random.uniform(0.1, 0.6), random.integers(85, 100)
    else:
        scale_x = np.exp(random.uniform(*np.log(COARSE_WIDTHS))) / WIDTH
        scale_y = scale_x * np.exp(random.uniform(-0.4, 0.7))  # An oblique view is foreshortened.
        blur, quality = random.uniform(0.3, 1.1), random.integers(60, 100)
    gain = np.exp(random.uniform(-0.6, 0.2))

    image = cv2.resize(gain * table, None, fx=scale_x, fy=scale_y, interpolation=cv2.INTER_AREA)
    image = cv2.GaussianBlur(image, (0, 0), blur)
    image += random.normal(0, random.uniform(0, 1.2), image.shape)
    grey = np.rint(image + random.uniform(110, 190)).clip(0, 255).astype(np.uint8)
    _, jpeg = cv2.imencode(".jpg", grey, [cv2.IMWRITE_JPEG_QUALITY, int(quality)])

    # `crops.cut` undoes a frame's gain, but only roughly.
    decoded = np.asarray(cv2.imdecode(jpeg, cv2.IMREAD_GRAYSCALE), np.float32)
    return (decoded * np.exp(random.normal(0, 0.2)) / gain).astype(np.float32)


def cut_out(image: np.ndarray, random: Rng) -> np.ndarray:
    """Cut the module from the middle of a filmed table, along an outline with a finder's errors."""
    size = np.array(image.shape[::-1])
    half_sides = size * [WIDTH + 2, HEIGHT + 2] / [WIDTH + 2 * MARGIN, HEIGHT + 2 * MARGIN] / 2
    outline = np.vstack([(size - 1) / 2, np.diag(half_sides)])
    outline += random.normal(0, random.uniform(0.1, 0.8), (3, 2)) * [[1], [0.6], [0.6]]
    face = rectify(image, outline)
    return Crop(face, warm_threshold=0, kelvin_per_grey=None, neighbour_celsius=None).picture()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("crops", help="the InfraredSolarModules data set")
    parser.add_argument("out", type=Path)
    args = parser.parse_args()
    runtime.configure()

    args.out.mkdir(parents=True)  # It must be new, so that no earlier crops mix in.
    dataset = prepare(DataConfig(source=args.crops))
    description = pvjax.load("thermal").saved.description
    random = np.random.default_rng(0)
    for split, copies in COPIES.items():
        indices = select(dataset, description, split).indices
        crops = {index: dataset.original(index)[0][..., 0] for index in indices}
        healthy = indices[dataset.labels[indices] == dataset.classes.index(HEALTHY)]
        for index, crop in crops.items():
            folder = args.out / split / dataset.classes[dataset.labels[index]]
            folder.mkdir(parents=True, exist_ok=True)
            for copy in range(copies):
                table = table_around(crop, crops[random.choice(healthy)], random)
                picture = cut_out(film(table, random), random)
                cv2.imwrite(str(folder / f"{index}_{copy}.png"), picture)


if __name__ == "__main__":
    main()
