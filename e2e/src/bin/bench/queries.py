"""The DuckDB job: `generate FOLDER ROWS` writes Parquet files, `query HOST:PORT URLS` reads them."""

import json
import os
import sys
import time

import duckdb

FILES = 4
QUERIES = [
    "SELECT region, count(*), sum(cents) FROM sales GROUP BY region ORDER BY region",
    "SELECT customer, sum(cents) AS total FROM sales WHERE day < 60 GROUP BY customer ORDER BY total DESC, 1 LIMIT 5",
    "SELECT count(*) FROM sales WHERE receipt LIKE 'abc%'",
]


def generate(folder: str, rows: int) -> None:
    for file in range(FILES):
        duckdb.sql(f"""
            SELECT i AS id, i * 365 // {FILES * rows} AS day, hash(i, 1) % 20 AS region,
                   hash(i, 2) % 100000 AS customer, hash(i, 3) % 50000 AS cents, md5(i::TEXT) AS receipt
            FROM range({file * rows}, {(file + 1) * rows}) AS numbers(i)
        """).write_parquet(f"{folder}/sales-{file}.parquet", compression="zstd")


def query(endpoint: str, urls: list[str]) -> None:
    from duckdb_extensions import import_extension

    # Threads spend their time waiting for the store, so a reader has more of them than cores.
    database = duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 4})
    import_extension("httpfs", con=database)
    database.execute("LOAD httpfs; SET enable_progress_bar = false")
    database.execute(
        "CREATE SECRET (TYPE s3, KEY_ID ?, SECRET ?, ENDPOINT ?, REGION 'us-east-1', URL_STYLE 'path', USE_SSL false)",
        [os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"], endpoint],
    )
    started = time.monotonic()
    database.read_parquet(urls).create_view("sales")
    results = [database.execute(text).fetchall() for text in QUERIES]
    print(json.dumps({"seconds": time.monotonic() - started, "results": repr(results)}))


if __name__ == "__main__":
    command, first, second = sys.argv[1:]
    if command == "generate":
        generate(first, int(second))
    else:
        query(first, second.split(","))
