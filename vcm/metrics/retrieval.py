"""Search by example: each image is a query among all the others, and those of its class are the ones to find."""

from collections.abc import Sequence

import numpy as np

from vcm.core.errors import VcmError
from vcm.core.types import Prediction
from vcm.data.dataset import Item
from vcm.metrics.metric import Tally, TaskMetric, coincidence, weighted_mean

_QUERIES_AT_ONCE = 512


def _for_each_query(embeddings: np.ndarray, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its average precision, and the rank of its first match. Both are NaN if its class has no other image."""
    precisions, ranks = np.full((2, len(classes)), np.nan)
    for first in range(0, len(classes), _QUERIES_AT_ONCE):
        for query, scores in enumerate(embeddings[first : first + _QUERIES_AT_ONCE] @ embeddings.T, first):
            others, is_match = np.delete(scores, query), np.delete(classes == classes[query], query)
            # Ties go against the query, or equal embeddings would be scored by their order on disk.
            found = np.flatnonzero(is_match[np.lexsort((is_match, -others))]) + 1
            if len(found):
                precisions[query], ranks[query] = np.mean(np.arange(1, len(found) + 1) / found), found[0]
    return precisions, ranks


class RetrievalAccuracy(TaskMetric):
    """Weights apply to the queries. What they search stays the same."""

    names, labels = ("map", "recall1", "recall5"), "query.category"

    def tally(self, item: Item, predictions: Sequence[Prediction]) -> Tally:
        if not predictions or predictions[0].embedding is None:
            raise VcmError("the network gave no embedding")
        embedding = np.array([predictions[0].embedding], np.float32)
        unit = embedding / max(float(np.linalg.norm(embedding)), 1e-12)
        return {"query.embedding": unit.astype(np.float16), "query.category": np.array([item.category])}

    def joined(self, tallies: Sequence[Tally]) -> Tally:
        """Only each query's outcome is kept, which is far smaller than its embedding."""
        tally = super().joined(tallies)
        precisions, ranks = _for_each_query(tally.pop("query.embedding").astype(np.float32), tally["query.category"])
        return tally | {"query.precision": precisions, "query.rank": ranks}

    def score(self, tally: Tally, weights: np.ndarray) -> dict[str, np.ndarray]:
        precisions, ranks, weights = tally["query.precision"], tally["query.rank"], weights[:, tally["query.image"]]
        recalls = {f"recall{count}": np.where(np.isnan(ranks), np.nan, ranks <= count) for count in (1, 5)}
        return {name: 100 * weighted_mean(values, weights) for name, values in {"map": precisions, **recalls}.items()}

    def chance(self, tally: Tally) -> float:
        return coincidence(tally["query.category"], tally["query.category"])
