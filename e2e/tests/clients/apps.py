"""Small apps that use S3 through a Python library: apps.py LIBRARY write|read."""

import os
import sys
from pathlib import Path

BUCKET = os.environ["BUCKET"]
ENDPOINT = os.environ["AWS_ENDPOINT_URL_S3"]
ROWS = 1_000_000


def with_boto3(writing: bool) -> None:
    """Copies the folder `up` to the bucket, or the bucket to the folder `down`."""
    import boto3

    s3 = boto3.client("s3")
    if writing:
        for file in filter(Path.is_file, Path("up").rglob("*")):
            extra = {"Metadata": {"name-length": str(len(file.name))}}
            s3.upload_file(str(file), BUCKET, str(file.relative_to("up")), ExtraArgs=extra)
        # Over plain HTTP boto3 sends a trailing checksum only if it is made to.
        s3.meta.events.register("before-call.s3.PutObject", send_checksum_as_trailer)
        for key in ("a b", "q3 (final).csv"):
            body, metadata = Path("up", key).read_bytes(), {"name-length": str(len(key))}
            s3.put_object(Bucket=BUCKET, Key=key, Body=body, Metadata=metadata)
        return
    for entry in s3.list_objects_v2(Bucket=BUCKET)["Contents"]:
        file = Path("down", entry["Key"])
        file.parent.mkdir(parents=True, exist_ok=True)
        answer = s3.get_object(Bucket=BUCKET, Key=entry["Key"])
        file.write_bytes(answer["Body"].read())
        assert answer["ETag"] == entry["ETag"], answer
        assert answer["Metadata"] == {"name-length": str(len(file.name))}, answer
        assert "aws-chunked" not in answer.get("ContentEncoding", ""), answer
    assert "ChecksumCRC32" in s3.head_object(Bucket=BUCKET, Key="q3 (final).csv", ChecksumMode="ENABLED")


def send_checksum_as_trailer(context: dict[str, dict[str, dict[str, str]]], **_: object) -> None:
    context["checksum"]["request_algorithm"]["in"] = "trailer"


def with_listings(writing: bool) -> None:
    """Lists five keys in pages of two, with each version of the call."""
    import boto3

    s3, keys = boto3.client("s3"), ["a b", "a&b", "a+b", "q3 (final).csv", "é"]
    if writing:
        for key in keys:
            s3.put_object(Bucket=BUCKET, Key=key, Body=b"1")
        return
    for version in ("list_objects", "list_objects_v2"):
        pages = s3.get_paginator(version).paginate(Bucket=BUCKET, PaginationConfig={"PageSize": 2})
        assert [entry["Key"] for page in pages for entry in page["Contents"]] == keys


def with_pyarrow(writing: bool) -> None:
    import pyarrow
    import pyarrow.fs
    import pyarrow.parquet

    s3 = pyarrow.fs.S3FileSystem(endpoint_override=ENDPOINT)
    table = pyarrow.table({"n": range(ROWS)})
    if writing:
        pyarrow.parquet.write_table(table, f"{BUCKET}/table.parquet", filesystem=s3)
        with s3.open_output_stream(f"{BUCKET}/one byte") as stream:
            stream.write(b"1")
        return
    assert pyarrow.parquet.read_table(f"{BUCKET}/table.parquet", filesystem=s3).equals(table)
    assert s3.open_input_stream(f"{BUCKET}/one byte").read() == b"1"


def with_duckdb(writing: bool) -> None:
    import duckdb
    import duckdb_extensions

    duckdb_extensions.import_extension("httpfs")
    host, table = ENDPOINT.removeprefix("http://"), f"s3://{BUCKET}/table.parquet"
    duckdb.sql("SET autoinstall_known_extensions = false; LOAD httpfs")
    duckdb.sql(
        "CREATE SECRET (TYPE s3, KEY_ID 'placeholder', SECRET 'placeholder',"
        f" ENDPOINT '{host}', URL_STYLE 'path', USE_SSL false)"
    )
    if writing:
        duckdb.sql(f"COPY (SELECT range AS n FROM range({ROWS})) TO '{table}'")
        return
    assert duckdb.sql(f"SELECT count(*), sum(n) FROM '{table}'").fetchone() == (ROWS, sum(range(ROWS)))


if __name__ == "__main__":
    library, action = sys.argv[1:]
    globals()[f"with_{library}"](action == "write")
