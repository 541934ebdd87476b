"""Makes one request for each line of input, `LIBRARY VERB BUCKET KEY FILE`, and answers on one line.

Nothing is retried: that would hide errors, and could apply one write twice.
"""

import os
import sys
from pathlib import Path

import boto3
import pyarrow.fs
from boto3.s3.transfer import TransferConfig
from botocore.config import Config

ENDPOINT = os.environ["AWS_ENDPOINT_URL_S3"]
PATIENCE = int(sys.argv[1])
PART = 5 << 20
RANGE = 400_000

s3 = boto3.client("s3", config=Config(retries={"total_max_attempts": 1}, read_timeout=PATIENCE))
arrow = pyarrow.fs.S3FileSystem(
    endpoint_override=ENDPOINT,
    region=os.environ["AWS_REGION"],
    connect_timeout=PATIENCE,
    request_timeout=PATIENCE,
    retry_strategy=pyarrow.fs.AwsStandardS3RetryStrategy(max_attempts=1),
)


def request(library: str, verb: str, bucket: str, key: str, file: str) -> None:
    match library, verb:
        case "Boto3", "Get":
            Path(file).write_bytes(s3.get_object(Bucket=bucket, Key=key)["Body"].read())
        case "Boto3", "Put":
            parts = TransferConfig(multipart_threshold=PART, multipart_chunksize=PART, use_threads=False)
            s3.upload_file(file, bucket, key, Config=parts)
        case "Boto3", "Delete":
            s3.delete_object(Bucket=bucket, Key=key)
        case "Boto3", "List":
            pages = s3.get_paginator("list_objects_v2").paginate(
                Bucket=bucket, Prefix=key, PaginationConfig={"PageSize": 50}
            )
            entries = (entry for page in pages for entry in page.get("Contents", []))
            Path(file).write_text("".join(f"{it['Key'].removeprefix(key)} {it['Size']}\n" for it in entries))
        case "Pyarrow", "Get":
            # From the end backwards, as a reader of Parquet starts.
            with arrow.open_input_file(f"{bucket}/{key}") as source:
                ranges = [source.read_at(RANGE, at) for at in reversed(range(0, source.size(), RANGE))]
            Path(file).write_bytes(b"".join(reversed(ranges)))
        case _:
            sys.exit(f"{library} has no {verb}")


for line in sys.stdin:
    try:
        request(*line.rstrip("\n").split(" ", 4))
        print("done", flush=True)
    except (s3.exceptions.NoSuchKey, FileNotFoundError):
        print("NoSuchKey", flush=True)
    except Exception as error:  # noqa: BLE001 (the test decides whether a fault excuses it)
        print(repr(error).replace("\n", " "), flush=True)
