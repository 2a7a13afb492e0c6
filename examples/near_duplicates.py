"""Finds near-duplicates in the output of `srcluster predict --partition-output`, one cluster at a time."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

_BLOCK = 1024  # rows that are compared with the rest at once


def duplicates(cluster: pd.DataFrame, text: str, least: float) -> pd.DataFrame:
    """Each row that is at least so similar to an earlier one, with the most similar of those."""
    vectors = np.stack(cluster["features"])
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    twins, similarities = [], []
    for start in range(0, len(vectors), _BLOCK):
        earlier = np.tril(vectors[start : start + _BLOCK] @ vectors[: start + _BLOCK].T, start - 1)
        twins.append(earlier.argmax(axis=1))
        similarities.append(earlier.max(axis=1))
    texts = cluster[text].to_numpy()
    pairs = {"duplicate": texts, "of": texts[np.concatenate(twins)], "similarity": np.concatenate(similarities)}
    return pd.DataFrame(pairs).query(f"similarity >= {least}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clusters", type=Path, help="the folder that `predict` wrote")
    parser.add_argument("output", type=Path, help="the Parquet file to write")
    parser.add_argument("--text", default="gloss", help="the column that names a row")
    parser.add_argument("--least", type=float, default=0.95, help="the cosine from which two rows are duplicates")
    flags = parser.parse_args()
    folders = sorted(flags.clusters.glob("prediction=[0-9]*"))
    if not folders:
        parser.error(f"{flags.clusters} has no folder per cluster. Write it with `predict --partition-output`.")
    pairs = pd.concat(duplicates(pd.read_parquet(folder), flags.text, flags.least) for folder in folders)
    pairs.sort_values("similarity", ascending=False).to_parquet(flags.output, index=False)
    print(f"{len(pairs):,} rows repeat another, {(pairs.duplicate == pairs.of).sum():,} of them word for word.")
    for pair in pairs.nsmallest(3, "similarity").itertuples():
        print(f"{pair.similarity:.3f}  {pair.duplicate}\n       {pair.of}")


if __name__ == "__main__":
    main()
