"""`clients.py JOB FILES` runs a job once for each line of endpoints on its input. An epoch reads FILES files.

A job is a generator. It makes a new client and warms its connection, yields, does the work that is timed, and yields
what it read. This prints `ready` at the first yield and waits for a line. After the second it prints the seconds,
and a checksum by which the runs are compared.
"""

import json
import os
import random
import subprocess
import sys
import tarfile
import time
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

MIB = 1 << 20
BUCKET = "test"
WARM_UP = "warm-up/0"
MODEL = "model/model.safetensors"
WIDE = f"{BUCKET}/wide/wide.parquet"
CHECKPOINT = "checkpoint/step-1"
Job = Iterator[list[Any] | None]


def connect(endpoint: str) -> Any:
    import boto3

    s3 = boto3.client("s3", endpoint_url=endpoint)
    s3.get_object(Bucket=BUCKET, Key=WARM_UP)["Body"].read()
    return s3


def read(s3: Any, key: str, start: int, end: int) -> Any:
    return s3.get_object(Bucket=BUCKET, Key=key, Range=f"bytes={start}-{end - 1}")["Body"].read()


def safetensors(endpoints: list[str]) -> Job:
    s3 = connect(endpoints[0])
    yield None
    data = 8 + int.from_bytes(read(s3, MODEL, 0, 8), "little")
    spans = sorted(tensor["data_offsets"] for tensor in json.loads(read(s3, MODEL, 8, data)).values())
    with ThreadPoolExecutor(8) as pool:
        yield list(pool.map(lambda span: read(s3, MODEL, data + span[0], data + span[1]), spans))


def aws(endpoints: list[str]) -> Job:
    from awscli.clidriver import create_clidriver

    driver = create_clidriver()

    def copy(key: str) -> None:
        arguments = ["--endpoint-url", endpoints[0], "s3", "cp", "--only-show-errors"]
        if driver.main([*arguments, f"s3://{BUCKET}/{key}", "copy"]):
            sys.exit(f"aws cannot copy {key}")

    copy(WARM_UP)
    yield None
    copy(MODEL)
    yield [Path("copy")]


def s5cmd(endpoints: list[str]) -> Job:
    import s5cmd

    # The command on PATH is a Python script that starts this one.
    program = Path(s5cmd.__file__).parent / "bin" / "s5cmd"
    command = [str(program), "--log", "error", "--endpoint-url", endpoints[0], "cp"]
    subprocess.run([*command, f"s3://{BUCKET}/{WARM_UP}", "copy"], check=True)
    yield None
    subprocess.run([*command, f"s3://{BUCKET}/{MODEL}", "copy"], check=True)
    yield [Path("copy")]


def s3fs(endpoints: list[str]) -> Job:
    from s3fs import S3FileSystem

    files = S3FileSystem(endpoint_url=endpoints[0], skip_instance_cache=True)
    paths = [f"{BUCKET}/images/class-{number // 20:02}/{number:03}.jpg" for number in range(int(sys.argv[2]))]
    random.shuffle(paths)

    def load(path: str) -> Any:
        with files.open(path) as file:
            return file.read()

    load(f"{BUCKET}/{WARM_UP}")
    yield None
    with ThreadPoolExecutor(4) as pool:
        yield [sample for _, sample in sorted(zip(paths, pool.map(load, paths)))]


def tar(endpoints: list[str]) -> Job:
    s3 = connect(endpoints[0])
    yield None
    samples = []
    for shard in range(3):
        body = s3.get_object(Bucket=BUCKET, Key=f"shards/{shard}.tar")["Body"]
        with tarfile.open(fileobj=body, mode="r|") as archive:
            samples += [file.read() for entry in archive if (file := archive.extractfile(entry))]
    yield samples


def duckdb(endpoints: list[str]) -> Job:
    import duckdb
    from duckdb_extensions import import_extension

    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    import_extension("httpfs", con=database)
    database.execute("LOAD httpfs; SET enable_progress_bar = false")
    keys = [os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"]]
    database.execute(
        "CREATE SECRET (TYPE s3, KEY_ID ?, SECRET ?, ENDPOINT ?, REGION 'us-east-1', URL_STYLE 'path', USE_SSL false)",
        [*keys, endpoints[0].removeprefix("http://")],
    )
    database.execute(f"SELECT content FROM read_blob('s3://{BUCKET}/{WARM_UP}')").fetchall()
    yield None
    yield database.execute(f"SELECT sum(c17), sum(c71) FROM 's3://{WIDE}'").fetchall()


def pyarrow(endpoints: list[str]) -> Job:
    import pyarrow.dataset  # noqa: F401 (or `read_table` imports it, on the clock)
    import pyarrow.parquet as pq
    from pyarrow.fs import S3FileSystem

    files = S3FileSystem(endpoint_override=endpoints[0], region="us-east-1")
    files.open_input_file(f"{BUCKET}/{WARM_UP}").read()
    yield None
    yield pq.read_table(WIDE, columns=["c17", "c71"], filesystem=files).columns


def lance(endpoints: list[str]) -> Job:
    import lance

    options = {"aws_endpoint": endpoints[0], "allow_http": "true"}
    rows = random.Random(1).sample(range(50_000), 100)
    yield None
    yield lance.dataset(f"s3://{BUCKET}/vectors/vectors.lance", storage_options=options).take(rows).columns


def smart_open(endpoints: list[str]) -> Job:
    import smart_open

    s3 = connect(endpoints[0])
    yield None
    pieces = []
    with smart_open.open(f"s3://{BUCKET}/{MODEL}", "rb", transport_params={"client": s3}) as file:
        for offset in random.Random(1).sample(range(240 * MIB), 20):
            file.seek(offset)
            pieces.append(file.read(4096))
    yield pieces


def upload(endpoints: list[str]) -> Job:
    s3, seeded = connect(endpoints[0]), random.Random(1)
    parts = [(number, seeded.randbytes(seeded.randrange(5 * MIB, 11 * MIB))) for number in range(1, 9)]
    seeded.shuffle(parts)
    yield None
    target = {"Bucket": BUCKET, "Key": CHECKPOINT}
    target["UploadId"] = s3.create_multipart_upload(**target)["UploadId"]

    def send(number: int, body: bytes) -> dict[str, Any]:
        return {"PartNumber": number, "ETag": s3.upload_part(**target, PartNumber=number, Body=body)["ETag"]}

    with ThreadPoolExecutor(4) as pool:
        sent = sorted(pool.map(lambda part: send(*part), parts), key=lambda part: part["PartNumber"])
    yield [s3.complete_multipart_upload(**target, MultipartUpload={"Parts": sent})["ETag"]]


def checkpoint(endpoints: list[str]) -> Job:
    list(upload(endpoints))
    s3 = connect(endpoints[-1])
    yield None
    yield [s3.get_object(Bucket=BUCKET, Key=CHECKPOINT)["Body"].read()]


def checksum(results: list[Any]) -> int:
    total = 0
    for result in results:
        if isinstance(result, Path):
            data = result.read_bytes()
            result.unlink()
        elif hasattr(result, "to_pylist"):
            data = repr(result.to_pylist()).encode()
        else:
            data = result if isinstance(result, bytes) else repr(result).encode()
        total = zlib.crc32(data, total)
    return total


def main() -> None:
    random.seed(1)
    while line := sys.stdin.readline():
        job = globals()[sys.argv[1]](line.split())
        next(job)
        print("ready", flush=True)
        sys.stdin.readline()
        started = time.monotonic()
        results = next(job)
        seconds = time.monotonic() - started
        job.close()
        print(seconds, checksum(results), flush=True)
        del results


if __name__ == "__main__":
    main()
