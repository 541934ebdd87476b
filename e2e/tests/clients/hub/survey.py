"""Makes many calls with huggingface_hub, and prints what came of each as JSON.

The repositories are those that survey.rs makes. Each download starts with an empty cache.
"""

import hashlib
import json
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from huggingface_hub import HfApi, HfFileSystem, hf_hub_download, snapshot_download

MODEL = "acme/model"
WEIGHTS = "model.safetensors"
MIB = 1 << 20
FIRST_COMMIT = sys.argv[1]

api = HfApi()


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def checksums(folder: Path) -> dict[str, str]:
    files = {str(path.relative_to(folder)): path for path in folder.rglob("*") if path.is_file()}
    return {name: checksum(path.read_bytes()) for name, path in files.items() if not name.startswith(".")}


def snapshot(repository: str, **options: Any) -> object:
    folder = Path(snapshot_download(repository, cache_dir=tempfile.mkdtemp(dir="."), **options))
    return {"commit": folder.name, "files": checksums(folder)}


def snapshot_in_folder(repository: str) -> object:
    folder, cache = (tempfile.mkdtemp(dir=".") for _ in range(2))
    return checksums(Path(snapshot_download(repository, cache_dir=cache, local_dir=folder)))


def download(repository: str, name: str, **options: Any) -> object:
    cache = Path(tempfile.mkdtemp(dir=".")).resolve()
    path = Path(hf_hub_download(repository, name, cache_dir=cache, **options))
    # The path holds the commit, and the link's target is named by the ETag.
    return [str(path.relative_to(cache)), path.readlink().name, checksum(path.read_bytes())]


def remembered_as_missing() -> object:
    """The client spares itself a second request only if the 404 named the commit."""
    cache = Path(tempfile.mkdtemp(dir="."))
    error = outcome(partial(hf_hub_download, MODEL, "absent.json", cache_dir=cache))
    return [error, *(str(path.relative_to(cache)) for path in cache.rglob("absent.json"))]


def ranges(path: str, *spans: tuple[int, int]) -> object:
    found = []
    with HfFileSystem().open(path, "rb", block_size=4096) as file:
        for start, length in spans:
            file.seek(start, 0 if start >= 0 else 2)
            content = file.read(length)
            found.append([len(content), checksum(content)])
    return found


def stream(path: str) -> object:
    with HfFileSystem().open(path, "rb", block_size=0) as file:
        return checksum(file.read())


def describe(entry: Any) -> object:
    lfs = getattr(entry, "lfs", None)
    fields = [getattr(entry, name, None) for name in ("path", "size", "blob_id", "tree_id")]
    return [*fields, lfs and lfs.sha256, entry.last_commit and entry.last_commit.oid]


def tree(repository: str, folder: str | None = None, **options: Any) -> object:
    return [describe(entry) for entry in api.list_repo_tree(repository, folder, **options)]


def info(repository: str, **options: Any) -> object:
    found = api.repo_info(repository, **options)
    files = [[file.rfilename, file.size, file.blob_id] for file in found.siblings]
    return [found.id, found.sha, found.gated, files]


def refs(repository: str) -> object:
    found = api.list_repo_refs(repository, include_pull_requests=True)
    return [[ref.ref, ref.target_commit] for ref in found.branches + found.tags + found.pull_requests]


CALLS: dict[str, Callable[[], object]] = {
    "snapshot": partial(snapshot, MODEL),
    "snapshot in a folder": partial(snapshot_in_folder, MODEL),
    "snapshot of some files": partial(snapshot, MODEL, allow_patterns="*.json"),
    "snapshot at a tag": partial(snapshot, MODEL, revision="v1"),
    "snapshot at a commit": partial(snapshot, MODEL, revision=FIRST_COMMIT),
    "snapshot at a pull request": partial(snapshot, MODEL, revision="refs/pr/1", allow_patterns="*.json"),
    "snapshot without a namespace": partial(snapshot, "plain"),
    "snapshot by an old name": partial(snapshot, "acme/before"),
    "snapshot of a dataset": partial(snapshot, "acme/model", repo_type="dataset"),
    "snapshot of no repository": partial(snapshot, "acme/absent"),
    "snapshot of no revision": partial(snapshot, MODEL, revision="absent"),
    "snapshot of a private repository": partial(snapshot, "acme/private"),
    "snapshot of a gated repository": partial(snapshot, "acme/gated"),
    "small file": partial(download, MODEL, "config.json"),
    "large file": partial(download, MODEL, WEIGHTS),
    "empty file": partial(download, MODEL, "empty"),
    "file with an odd name": partial(download, MODEL, "日本語/a b+c%20#?.txt"),
    "file at a branch with a slash": partial(download, MODEL, "config.json", revision="team/next"),
    "file at a short commit": partial(download, MODEL, "config.json", revision=FIRST_COMMIT[:8]),
    "file by an old name": partial(download, "acme/before", WEIGHTS),
    "file in another case": partial(download, "Acme/Model", "config.json"),
    "file of a dataset": partial(download, "acme/model", "data/train.parquet", repo_type="dataset"),
    "no file": partial(download, MODEL, "absent.json"),
    "no file, remembered": remembered_as_missing,
    "file that is a folder": partial(download, MODEL, "onnx"),
    "file of no repository": partial(download, "acme/absent", "config.json"),
    "file of no revision": partial(download, MODEL, "config.json", revision="absent"),
    "file of no commit": partial(download, MODEL, "config.json", revision="0" * 40),
    "file of a private repository": partial(download, "acme/private", "config.json"),
    "file of a gated repository": partial(download, "acme/gated", "config.json"),
    "ranges": partial(ranges, f"{MODEL}/{WEIGHTS}", (0, 8), (MIB - 3, 6), (2 * MIB, MIB + 1), (-5, 100)),
    "ranges of a small file": partial(ranges, f"{MODEL}/config.json", (3, 4), (-2, 10)),
    "ranges at a tag": partial(ranges, f"{MODEL}@v1/config.json", (0, 100)),
    "ranges of a dataset": partial(ranges, "datasets/acme/model/data/train.parquet", (-8, 8), (4, 70_000)),
    "ranges of no file": partial(ranges, f"{MODEL}/absent", (0, 1)),
    "stream": partial(stream, f"{MODEL}/{WEIGHTS}"),
    "glob": lambda: sorted(HfFileSystem().glob(f"{MODEL}/**/*.json")),
    "tree": partial(tree, MODEL),
    "whole tree": partial(tree, MODEL, recursive=True),
    "expanded tree": partial(tree, MODEL, recursive=True, expand=True),
    "tree of a folder": partial(tree, MODEL, "日本語"),
    "tree at a pull request": partial(tree, MODEL, revision="refs/pr/1"),
    "tree of no folder": partial(tree, MODEL, "absent"),
    "paths": lambda: [describe(entry) for entry in api.get_paths_info(MODEL, [WEIGHTS, "onnx", "absent"])],
    "info": partial(info, MODEL),
    "info with sizes": partial(info, MODEL, revision="v1", files_metadata=True),
    "info of a gated repository": partial(info, "acme/gated"),
    "refs": partial(refs, MODEL),
    "exists": lambda: [api.file_exists(MODEL, name) for name in (WEIGHTS, "absent")],
}


def outcome(call: Callable[[], object]) -> object:
    try:
        return call()
    except Exception as error:  # noqa: BLE001 - its class is the outcome
        print(repr(error), file=sys.stderr)
        # Version 1 renamed EntryNotFoundError.
        return {"error": type(error).__name__.removeprefix("Remote")}


print(json.dumps({name: outcome(call) for name, call in CALLS.items()}))
