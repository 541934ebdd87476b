"""Small apps for the clients that are large to install: heavy_apps.py LIBRARY write|read.

Each is set up as docs/clients.md says, and checks what it reads.
"""

import io
import os
import random
import sys
from typing import Any, Final

BUCKET = os.environ["BUCKET"]
ENDPOINT = os.environ["AWS_ENDPOINT_URL_S3"]
REGION = os.environ["AWS_REGION"]
ROWS = 1_000_000
# Enough for every client to upload in parts and to read in ranges.
DATA = random.Random(1).randbytes(20 << 20)
# deltalake's pyarrow engine is deprecated, and sometimes aborts the interpreter as it exits.
DELTA_ENGINE: Final = "datafusion"


def with_pandas(writing: bool) -> None:
    import pandas
    import s3fs

    frame, url = pandas.DataFrame({"n": range(ROWS)}), f"s3://{BUCKET}/table"
    files = s3fs.S3FileSystem()
    if writing:
        frame.to_parquet(f"{url}.parquet")
        frame.head(1000).to_csv(f"{url}.csv", index=False)
        files.pipe(f"{BUCKET}/a b", DATA)
        return
    # Parquet goes through pyarrow's own client unless pandas is told otherwise.
    assert pandas.read_parquet(f"{url}.parquet").equals(frame)
    assert pandas.read_parquet(f"{BUCKET}/table.parquet", filesystem=files).equals(frame)
    assert pandas.read_csv(f"{url}.csv").equals(frame.head(1000))
    assert files.cat(f"{BUCKET}/a b") == DATA


def with_polars(writing: bool) -> None:
    import polars

    frame = polars.DataFrame({"n": range(ROWS)})
    if writing:
        frame.write_parquet(f"s3://{BUCKET}/table.parquet")
        return
    assert polars.scan_parquet(f"s3://{BUCKET}/*.parquet").collect().equals(frame)


def with_smart_open(writing: bool) -> None:
    import smart_open

    with smart_open.open(f"s3://{BUCKET}/data", "wb" if writing else "rb") as file:
        if writing:
            file.write(DATA)
            return
        assert file.read() == DATA
        file.seek(12_345_678)
        assert file.read(10) == DATA[12_345_678:][:10]


def with_obstore(writing: bool) -> None:
    import obstore.store

    store = obstore.store.S3Store(BUCKET)
    if writing:
        store.put("data", DATA)
        store.put("new", b"1", mode="create")
        return
    assert bytes(store.get("data").bytes()) == DATA
    assert bytes(store.get_range("data", start=5, end=50)) == DATA[5:50]
    assert [entry["path"] for entry in store.list().collect()] == ["data", "new"]


def with_deltalake(writing: bool) -> None:
    import deltalake
    import pyarrow

    table, url = pyarrow.table({"n": range(ROWS)}), f"s3://{BUCKET}/delta"
    if writing:
        deltalake.write_deltalake(url, table[:1000])
        deltalake.write_deltalake(url, table[1000:], mode="append")
        return
    assert deltalake.DeltaTable(url).to_pyarrow_table(engine=DELTA_ENGINE).sort_by("n").equals(table)


def with_lakehouse(writing: bool) -> None:
    """Each WRITER appends ten commits, racing the others. A reader expects those of two."""
    import deltalake
    import pyarrow

    url, commits = f"s3://{BUCKET}/events", 10
    if not writing:
        table = deltalake.DeltaTable(url)
        rows = table.to_pyarrow_table(engine=DELTA_ENGINE)["n"].to_pylist()
        assert sorted(rows) == list(range(-1, 2 * commits))
        assert table.version() == 2 * commits
        return
    writer = int(os.environ["WRITER"])
    for row in range(writer * commits, (writer + 1) * commits) if writer >= 0 else [-1]:
        deltalake.write_deltalake(url, pyarrow.table({"n": [row]}), mode="append")


def with_lance(writing: bool) -> None:
    import lance
    import pyarrow

    table, url = pyarrow.table({"n": range(ROWS)}), f"s3://{BUCKET}/table.lance"
    if writing:
        lance.write_dataset(table[:1000], url)
        lance.write_dataset(table[1000:], url, mode="append")
        return
    assert lance.dataset(url).to_table().equals(table)


def with_crt(writing: bool) -> None:
    from awscrt import auth, http, s3

    signing = s3.create_default_s3_signing_config(
        region=REGION, credential_provider=auth.AwsCredentialsProvider.new_environment()
    )
    client = s3.S3Client(region=REGION, signing_config=signing, tls_mode=s3.S3RequestTlsMode.DISABLED)
    headers = http.HttpHeaders([("Host", ENDPOINT.removeprefix("http://"))])
    if writing:
        headers.add("Content-Length", str(len(DATA)))
        request = http.HttpRequest("PUT", f"/{BUCKET}/data", headers, io.BytesIO(DATA))
        trailer = s3.S3ChecksumConfig(s3.S3ChecksumAlgorithm.CRC32, s3.S3ChecksumLocation.TRAILER)
        upload = client.make_request(
            type=s3.S3RequestType.PUT_OBJECT, request=request, checksum_config=trailer
        )
        upload.finished_future.result()
        return
    received = bytearray()
    client.make_request(
        type=s3.S3RequestType.GET_OBJECT,
        request=http.HttpRequest("GET", f"/{BUCKET}/data", headers),
        checksum_config=s3.S3ChecksumConfig(validate_response=True),
        on_body=lambda chunk, **_: received.extend(chunk),
    ).finished_future.result()
    assert received == DATA


def weights() -> dict[str, Any]:
    import torch

    return {f"layer{n}": torch.arange(n, n + (2 << 20), dtype=torch.int32) for n in range(3)}


def expect_weights(found: dict[str, Any]) -> None:
    expected = weights()
    assert found.keys() == expected.keys()
    assert all(found[name].equal(tensor) for name, tensor in expected.items())


def with_s3torchconnector(writing: bool) -> None:
    import torch
    from s3torchconnector import S3Checkpoint, S3MapDataset

    checkpoint = S3Checkpoint(REGION, endpoint=ENDPOINT)
    samples = [DATA[n:][:100_000] for n in range(4)]
    if writing:
        with checkpoint.writer(f"s3://{BUCKET}/model.pt") as writer:
            torch.save(weights(), writer)
        for number, sample in enumerate(samples):
            with checkpoint.writer(f"s3://{BUCKET}/samples/{number}") as writer:
                writer.write(sample)
        return
    with checkpoint.reader(f"s3://{BUCKET}/model.pt") as reader:
        expect_weights(torch.load(reader))
    dataset = S3MapDataset.from_prefix(f"s3://{BUCKET}/samples/", region=REGION, endpoint=ENDPOINT)
    assert [dataset[number].read() for number in range(len(dataset))] == samples


def with_runai(writing: bool) -> None:
    """The streamer only reads, so boto3 writes for it, as it must where awscrt is installed."""
    import boto3.s3.transfer
    import safetensors.torch
    from runai_model_streamer import SafetensorsStreamer, list_safetensors

    if writing:
        file = io.BytesIO(safetensors.torch.save(weights()))
        classic = boto3.s3.transfer.TransferConfig(preferred_transfer_client="classic")
        boto3.client("s3").upload_fileobj(file, BUCKET, "model/a.safetensors", Config=classic)
        return
    with SafetensorsStreamer() as streamer:
        streamer.stream_files(list_safetensors(f"s3://{BUCKET}/model/"))
        expect_weights({name: tensor.clone() for name, tensor in streamer.get_tensors()})


if __name__ == "__main__":
    library, action = sys.argv[1:]
    globals()[f"with_{library}"](action == "write")
