"""`generate.py NAME FOLDER` writes one of the jobs' data sets. Each depends on its seed alone."""

import io
import sys
import tarfile
from pathlib import Path

import numpy as np

KIB = 1 << 10
RANDOM = np.random.default_rng(1)


def model(folder: Path) -> None:
    """Ten layers of a transformer, in about 250 MiB."""
    from safetensors.numpy import save_file

    shapes = {"norm": (1024,), "attention": (3072, 1024), "output": (1024, 1024)}
    shapes |= {"gate": (2816, 1024), "up": (2816, 1024), "down": (1024, 2816)}
    named = {f"layers.{layer}.{name}": shape for layer in range(10) for name, shape in shapes.items()}
    tensors = {name: RANDOM.integers(1 << 16, size=s, dtype="u2").view("f2") for name, s in named.items()}
    save_file(tensors, folder / "model.safetensors")


def images(folder: Path) -> None:
    for number in range(400):
        path = folder / f"class-{number // 20:02}" / f"{number:03}.jpg"
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(RANDOM.bytes(int(RANDOM.integers(20 * KIB, 200 * KIB))))


def shards(folder: Path) -> None:
    for shard in range(3):
        with tarfile.open(folder / f"{shard}.tar", "w") as tar:
            for number in range(128):
                entry = tarfile.TarInfo(f"{number}.jpg")
                entry.size = int(RANDOM.integers(128 * KIB, 384 * KIB))
                tar.addfile(entry, io.BytesIO(RANDOM.bytes(entry.size)))


def wide(folder: Path) -> None:
    """Eight row groups, in which a column takes about 200 KiB."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    table = pa.table({f"c{column}": RANDOM.integers(1 << 62, size=200_000) for column in range(100)})
    pq.write_table(table, folder / "wide.parquet", row_group_size=25_000, use_dictionary=False)


def vectors(folder: Path) -> None:
    import lance
    import pyarrow as pa

    rows, width = 50_000, 768
    values = pa.FixedSizeListArray.from_arrays(RANDOM.random(rows * width, dtype="f4"), width)
    lance.write_dataset(pa.table({"id": np.arange(rows), "vector": values}), folder / "vectors.lance")


if __name__ == "__main__":
    {make.__name__: make for make in (model, images, shards, wide, vectors)}[sys.argv[1]](Path(sys.argv[2]))
