"""The 22 stage thresholds of OpenCV's frontal-face cascade.

The images are scikit-image's subset of Labeled Faces in the Wild, not the paper's set. To use
others, point MAMBO_FACES at a folder that holds `faces/` and `other/`, with tight crops.
"""

import os
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import cv2
import numpy as np
import torch
from torch import Tensor

from benchmarks.problems.base import Problem

CASCADE = Path(cv2.data.haarcascades) / "haarcascade_frontalface_alt.xml"
WINDOW = 20


def load_images(folder: str | None) -> tuple[list[np.ndarray], np.ndarray]:
    """Grey 8-bit images, and whether each is a face."""
    if folder is None:
        from skimage.data import lfw_subset

        return list((255 * lfw_subset()).round().astype(np.uint8)), np.arange(200) < 100
    images, labels = [], []
    for name in ("faces", "other"):
        paths = sorted(Path(folder, name).glob("[!.]*"))
        if not paths:
            raise ValueError(f"MAMBO_FACES: put some images in {Path(folder, name)}.")
        for path in paths:
            images.append(cv2.imread(str(path), cv2.IMREAD_GRAYSCALE))
            labels.append(name == "faces")
            if images[-1] is None:
                raise ValueError(f"MAMBO_FACES: {path} is not an image; remove it.")
    return images, np.array(labels)


def windows_of(image: np.ndarray) -> list[np.ndarray]:
    """Every second window of the image at three sizes."""
    sizes = [cv2.resize(image, (side, side), interpolation=cv2.INTER_AREA) for side in (20, 22, 24)]
    return [
        scaled[top : top + WINDOW, left : left + WINDOW]
        for scaled in sizes
        for top in range(0, len(scaled) - WINDOW + 1, 2)
        for left in range(0, len(scaled) - WINDOW + 1, 2)
    ]


def stage_scores(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `n x 22` stage sums of `n x 20 x 20` windows, and the cascade's own thresholds."""
    cascade = ElementTree.parse(CASCADE).find("cascade")
    masks = np.zeros((len(cascade.find("features")), WINDOW, WINDOW))
    for mask, feature in zip(masks, cascade.find("features"), strict=True):
        for rectangle in feature.find("rects"):
            left, top, width, height, weight = (int(float(v)) for v in rectangle.text.split())
            mask[top : top + height, left : left + width] += weight
    spread = windows[:, 1:-1, 1:-1].std(axis=(1, 2))
    features = windows.reshape(len(windows), -1) @ masks.reshape(len(masks), -1).T
    features /= (WINDOW - 2) ** 2 * np.maximum(spread, 1)[:, None]
    scores = np.zeros((len(windows), len(cascade.find("stages"))))
    for column, stage in zip(scores.T, cascade.find("stages"), strict=True):
        for stump in stage.find("weakClassifiers"):
            *_, index, cut = stump.find("internalNodes").text.split()
            below, above = map(float, stump.find("leafValues").text.split())
            column += np.where(features[:, int(index)] < float(cut), below, above)
    scores[spread <= 10] = -np.inf  # OpenCV rejects flat windows outright.
    thresholds = [float(stage.find("stageThreshold").text) for stage in cascade.find("stages")]
    return scores, np.array(thresholds)


@cache
def _scored_images(folder: str | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    images, labels = load_images(folder)
    scores, thresholds = stage_scores(np.array([w for i in images for w in windows_of(i)]))
    return scores.reshape(len(images), -1, len(thresholds)), thresholds, labels


def viola_jones(seed: int) -> Problem:
    """Per cent error; each threshold is 0.9 to 1.05 times its default, which is x = 2/3."""
    scores, defaults, labels = _scored_images(os.environ.get("MAMBO_FACES"))
    rng = np.random.default_rng(seed)
    test, train = np.split(rng.permutation(len(labels)), [len(labels) // 5])

    def error(x: Tensor, rows: np.ndarray) -> float:
        thresholds = defaults * (0.9 + 0.15 * x.cpu().numpy())
        detected = (scores[rows] >= thresholds).all(-1).any(-1)
        return 100 * float((detected != labels[rows]).mean())

    return Problem(
        len(defaults),
        len(defaults),
        observe=lambda x: error(x, rng.choice(train, len(train) // 4, replace=False)),
        score=lambda x: error(x, train),
        test_score=lambda x: error(x, test),
    )


def default_test_error(seeds: list[int]) -> float:
    """The mean test error of OpenCV's own thresholds, over the splits of `seeds`."""
    defaults = torch.full((22,), 2 / 3, dtype=torch.double)
    return float(np.mean([viola_jones(seed).test_score(defaults) for seed in seeds]))
