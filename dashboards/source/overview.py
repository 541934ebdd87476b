"""Is the cache healthy, and what does it save?"""

from grafana import CACHE, CACHE_VARIABLES, SERVED, Json, Scope, dashboard, graph, number, stat
from hub import saving_panels

cache = Scope(CACHE)
READS = 'operation=~"get|head"'
HITS = 'served=~"local|remote"'
ANSWERED = 'served!="refused"'
RECEIVED = 'direction="received"'
NO_LEASE = 'state=~"joining|no_lease"'


def latency(title: str, quantile: float) -> Json:
    buckets = cache.rate("s3_first_byte_seconds_bucket", ANSWERED, by="served, le")
    return graph(
        title,
        "From a request's head to its answer's, on a logarithmic scale. Delayed writes count as local, "
        "and other writes and uncached listings as bypass. A gap means no such requests.",
        "s",
        {"{{served}}": f"histogram_quantile({quantile}, {buckets})"},
        logarithmic=True,
        colours=SERVED,
    )


def saved(asked: str, passed_on: str) -> str:
    return f"clamp_min({asked} - {passed_on}, 0)"


def with_hub(origin: str, hub: str) -> str:
    """What apps ask of the hub counts as asked of S3. Older members have no series for the hub."""
    return f"({origin} + ({hub} or 0 * {origin}))"


BYTES_FETCHED = with_hub(
    cache.increase("origin_bytes_total", RECEIVED), cache.increase("hub_fetched_bytes_total")
)
REQUESTS_SENT = with_hub(
    cache.increase("origin_requests_total"), cache.increase("hub_upstream_requests_total")
)

HEADLINES = [
    stat(
        "Hit ratio",
        "The share of GETs and HEADs that the ring's memory served, over the time range.",
        "percentunit",
        f"{cache.increase('s3_requests_total', f'{READS}, {HITS}')}"
        f" / {cache.increase('s3_requests_total', READS)}",
    ),
    stat(
        "Bytes saved",
        "Bytes that apps read, less bytes that the origin and the hub sent, over the time range.",
        "bytes",
        saved(cache.increase("s3_sent_bytes_total"), BYTES_FETCHED),
    ),
    stat(
        "Requests saved",
        "Requests that apps made, less requests that the origin and the hub got, over the time range.",
        "short",
        saved(cache.increase("s3_requests_total", ANSWERED), REQUESTS_SENT),
    ),
    stat("Pooled memory", "The budgets of all members.", "bytes", cache.sum("memory_budget_bytes")),
    stat("Members ready", "Members that hold a ring lease and are not leaving.", "short", cache.sum("ready")),
    stat(
        "Without a lease",
        "Members that are joining or cut off. They serve nothing from the cache, and hold writes.",
        "short",
        cache.sum("state", NO_LEASE),
        is_fault=True,
    ),
    stat(
        "503s",
        "Requests that a sidecar refused with SlowDown, over the time range. SDKs retry them.",
        "short",
        cache.increase("s3_refusals_total", 'code="SlowDown"'),
        is_fault=True,
    ),
    stat(
        "Lost writes",
        "Acknowledged writes that never reached the origin, over the time range. The log names each key.",
        "short",
        cache.increase("lost_writes_total"),
        is_fault=True,
    ),
]

# Those of Amazon S3 Standard, read from within its region.
PRICES = [
    number("get_price", "$ per 1,000 GETs", "0.0004"),
    number("list_price", "$ per 1,000 LISTs", "0.005"),
    number("egress_price", "$ per GB from the origin", "0"),
    number("crossing_price", "$ per GB across zones, each way", "0.01"),
]
LIST_HITS = cache.increase("listing_pages_total", 'result="hit"')
OTHERS_SAVED = f"{cache.increase('s3_requests_total', ANSWERED)} - {REQUESTS_SENT} - {LIST_HITS}"
BYTES_SAVED = f"{cache.increase('s3_sent_bytes_total')} - {BYTES_FETCHED}"
CROSSED = cache.increase("peer_zone_bytes_total", 'zone="other"')
REQUESTS_WORTH = f"(({OTHERS_SAVED}) * $get_price + {LIST_HITS} * $list_price) / 1000"
BYTES_WORTH = f"({BYTES_SAVED}) / 2^30 * $egress_price"
CROSSING_COST = f"{CROSSED} / 2^30 * $crossing_price"

WORTH = [
    stat(
        "Worth of requests saved",
        "Over the time range, at the prices above. Cached pages count as LISTs, and all else as GETs.",
        "currencyUSD",
        REQUESTS_WORTH,
    ),
    stat(
        "Worth of bytes saved",
        "Over the time range. Set the price if the origin charges for what it sends, as across regions.",
        "currencyUSD",
        BYTES_WORTH,
    ),
    stat(
        "Cost of crossing zones",
        "What members exchanged with other zones, over the time range. `zones: Separate` lowers it.",
        "currencyUSD",
        CROSSING_COST,
    ),
    stat(
        "Net saving",
        "The first two less the third. It can be negative, and leaves out the pods' memory and disks.",
        "currencyUSD",
        f"{REQUESTS_WORTH} + {BYTES_WORTH} - {CROSSING_COST}",
    ),
]

HIT_SHARES = [
    graph(
        "Reads, by where served",
        "GETs and HEADs, by their first block. local: this pod's memory. remote: another member's. "
        "miss: fetched from the origin. bypass: passed to the origin as it was.",
        "percentunit",
        {
            "{{served}}": f"{cache.rate('s3_requests_total', READS, by='served')}"
            f" / on () group_left () {cache.rate('s3_requests_total', READS)}"
        },
        stacked=True,
        colours=SERVED,
    ),
    graph(
        "Bytes read, by where found",
        "Bytes sent to apps, block by block. For large objects this says more than the share of reads.",
        "binBps",
        {"{{served}}": cache.rate("s3_sent_bytes_total", ANSWERED, by="served")},
        stacked=True,
        colours=SERVED,
    ),
    graph(
        "Requests, by operation",
        "All that apps ask of their sidecars. Get and head can be hits, and so can list under a rule.",
        "reqps",
        {"{{operation}}": cache.rate("s3_requests_total", by="operation")},
        stacked=True,
    ),
]

ORIGIN = [
    graph(
        "Bytes: apps and origin",
        "The gap between the first two lines is the saving. Warming and readahead run ahead of the apps.",
        "binBps",
        {
            "read by apps": cache.rate("s3_sent_bytes_total"),
            "read from the origin": with_hub(
                cache.rate("origin_bytes_total", RECEIVED), cache.rate("hub_fetched_bytes_total")
            ),
            "written to the origin": cache.rate("origin_bytes_total", 'direction="sent"'),
        },
    ),
    graph(
        "Requests: apps and origin",
        "The gap is the saving. A cold object costs the origin one request a block, so it can be negative.",
        "reqps",
        {
            "made by apps": cache.rate("s3_requests_total", ANSWERED),
            "sent to the origin": with_hub(
                cache.rate("origin_requests_total"), cache.rate("hub_upstream_requests_total")
            ),
        },
    ),
    graph(
        "Bypasses, by reason",
        "Why requests went to the origin as they were. write and not_an_object are normal. "
        "no_lease and no_home point to the ring, and origin_failed to the origin.",
        "reqps",
        {"{{reason}}": cache.rate("s3_bypasses_total", by="reason")},
        stacked=True,
    ),
]

MEMORY = [
    graph(
        "Pooled memory, by use",
        "A full pool is normal. Master blocks are distinct data, and copies repeat it nearer to a reader.",
        "bytes",
        {
            "blocks: {{kind}}": cache.sum("block_bytes", by="kind"),
            "{{use}}": cache.sum("memory_used_bytes", 'use!="in_flight"', by="use"),
            "budget": cache.sum("memory_budget_bytes"),
        },
        stacked=True,
        limit="budget",
    ),
    graph(
        "Evictions",
        "Steady evictions of masters beside a low hit ratio mean that the working set does not fit: "
        "raise spec.memory, or add dedicated members.",
        "ops",
        {"{{kind}} blocks": cache.rate("block_evictions_total", by="kind")},
        stacked=True,
    ),
    graph(
        "Resident memory of a sidecar",
        "A sidecar stays within its budget, plus a tenth, plus 64 MiB.",
        "bytes",
        {
            "largest": f"max({cache.series('process_resident_memory_bytes')})",
            "mean": f"avg({cache.series('process_resident_memory_bytes')})",
            "largest bound": f"max({cache.series('memory_budget_bytes')}) * 1.1 + 64 * 2^20",
        },
        limit="largest bound",
    ),
]

ERRORS = [
    graph(
        "Errors that sidecars gave",
        "By S3 error code. SlowDown is a 503: the request could not be made safe in time. "
        "A broken answer was cut short by the app, the origin or an overwrite.",
        "reqps",
        {
            "{{code}}": cache.rate("s3_refusals_total", by="code"),
            "broken answers": cache.rate("s3_broken_answers_total"),
        },
    ),
    graph(
        "Origin errors, by cause",
        "Failed attempts. Reads are tried again, so apps may have seen none of them.",
        "reqps",
        {"{{cause}}": cache.rate("origin_errors_total", by="cause")},
        stacked=True,
    ),
]

OVERVIEW = dashboard(
    "overview",
    "Whether a cache is healthy, how fast it answers, and what it saves the origin.",
    [*CACHE_VARIABLES, *PRICES],
    [
        HEADLINES,
        "Hits",
        HIT_SHARES,
        "Time to first byte",
        [latency("Median, by where served", 0.5), latency("99th percentile, by where served", 0.99)],
        "What the origin is spared",
        WORTH,
        ORIGIN,
        "Model hub (huggingFace)",
        saving_panels(cache),
        "Memory",
        MEMORY,
        "Errors",
        ERRORS,
    ],
)
