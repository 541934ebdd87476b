"""Which member or mechanism is at fault?"""

from grafana import CACHE, CACHE_VARIABLES, Scope, dashboard, graph, table, variable
from hub import trouble_panels
from rules import outcome_panels, rule_panels

pods = Scope(f'{CACHE}, pod=~"$pod"')

MEMBERS = table(
    "Members",
    "Those with the least lease left come first. An epoch below the others' marks a member that is cut off.",
    {
        "Ring lease": ("s", pods.sum("ring_lease_seconds", by="pod")),
        "Epoch": ("none", pods.sum("view_epoch", by="pod")),
        "Requests": ("reqps", pods.rate("s3_requests_total", by="pod")),
        "Blocks": ("bytes", pods.sum("block_bytes", by="pod")),
        "Dirty": ("bytes", pods.sum("dirty_bytes", by="pod")),
        "Budget": ("bytes", pods.sum("memory_budget_bytes", by="pod")),
        "Resident": ("bytes", pods.sum("process_resident_memory_bytes", by="pod")),
        "CPU cores": ("short", pods.rate("process_cpu_seconds_total", by="pod")),
        "Certificate age": ("s", pods.sum("certificate_age_seconds", by="pod")),
    },
)

VIEWS = [
    graph(
        "Members, by state",
        "Only ready members serve from the cache. A view that lists more members than are running is "
        "waiting on a silent one.",
        "short",
        {
            "{{state}}": pods.sum("state", by="state"),
            "in the view": f"max({pods.series('view_members')})",
        },
        stacked=True,
        limit="in the view",
        colours={
            "ready": "green",
            "joining": "blue",
            "leaving": "purple",
            "no_lease": "red",
            "disbanded": "yellow",
        },
    ),
    graph(
        "Views behind",
        "Each join, departure or change of spec makes a view, and these should return to zero soon after. "
        "Keys that changed home take no writes until their view is settled, and are not cached until it "
        "is certain, which after a crash takes the settling time.",
        "short",
        {
            "slowest member": f"max({pods.series('view_epoch')}) - min({pods.series('view_epoch')})",
            "not settled": f"max({pods.series('view_epoch')} - {pods.series('view_settled_epoch')})",
            "not certain": f"max({pods.series('view_epoch')} - {pods.series('view_certain_epoch')})",
        },
    ),
    graph(
        "Blocks that changed home",
        "The cost of pods coming and going. A block that moves is one that the origin need not send again. "
        "handed_over reads low, since a member that leaves is rarely scraped again.",
        "ops",
        {"{{cause}}": pods.rate("blocks_moved_total", by="cause")},
        stacked=True,
    ),
]

PEERS = [
    graph(
        "Bytes sent to peers",
        "The five busiest members. One far above the rest holds a hot object.",
        "binBps",
        {"{{pod}}": "topk(5, " + pods.rate("peer_bytes_total", 'direction="sent"', by="pod") + ")"},
    ),
    graph(
        "Trouble between members",
        "Brief spikes follow a crash. If they last, check that port 17401 is open between the pods.",
        "ops",
        {
            "calls that failed": pods.rate("peer_call_errors_total"),
            "calls turned away as busy": pods.rate("peer_busy_total"),
            "reads with no home": pods.rate("record_homes_unreachable_total"),
            "blocks fetched around a peer": pods.rate("block_fallbacks_total"),
            "connections rejected": pods.rate("peer_rejections_total"),
        },
    ),
    graph(
        "Releases",
        "Sidecars by version. A pod gets a new sidecar only when it is made again.",
        "short",
        {"v{{version}}": pods.sum("build_info", by="version")},
        stacked=True,
    ),
]

LEASES = [
    graph(
        "Ring leases, by who renewed them",
        "The leading operator normally does. majority means that members cannot reach it and renew each "
        "other's: the ring runs on, but no pod can join.",
        "ops",
        {"{{by}}": pods.rate("ring_lease_renewals_total", by="by")},
        stacked=True,
        colours={"leader": "green", "majority": "orange"},
    ),
    graph(
        "Trouble with ring leases",
        "A lapse stops a member's caching until the next renewal. Lapses on a healthy network point to "
        "a throttled sidecar: raise its CPU, or spec.tuning.leaseTerm.",
        "ops",
        {
            "lapses": pods.rate("ring_lease_lapses_total"),
            "failed heartbeats": pods.rate("heartbeats_failed_total"),
            "put out of the view": pods.rate("unseated_total"),
        },
    ),
    graph(
        "Recalls, by how they ended",
        "A write waits until the members that hold its record give it up. expired means that one did "
        "not answer, and the write waited out its lease.",
        "ops",
        {"{{result}}": pods.rate("record_recalls_total", by="result")},
        stacked=True,
        colours={"answered": "green", "departed": "blue", "expired": "red"},
    ),
]

RECORDS = [
    graph(
        "Messages about records",
        "What coherence costs. renew is background traffic, and get follows reads that had no local record.",
        "ops",
        {"{{kind}}": pods.rate("record_messages_total", by="kind")},
        stacked=True,
    ),
    graph(
        "Records checked at the origin",
        "Cold keys, and revalidation. uncertain answers cannot be cached: a write is open, or its outcome "
        "unknown. Changes outside are writes that went around the cache.",
        "ops",
        {
            "{{result}}": pods.rate("record_checks_total", by="result"),
            "changed outside": pods.rate("record_outside_changes_total"),
        },
    ),
    graph(
        "Records revalidated by listing",
        "Each record spares a HEAD, and a page costs as much as 12. Pages that are not_listed were refused or "
        "failed: check that the cache's keys may list the bucket.",
        "ops",
        {
            "records": pods.rate("record_extensions_total"),
            "pages {{result}}": pods.rate("record_listings_total", by="result"),
        },
    ),
    graph(
        "Writes through, by outcome",
        "unknown leaves the key uncached for the settling time. refused could not be made safe, and got a 503.",
        "ops",
        {"{{outcome}}": pods.rate("writes_total", by="outcome")},
        stacked=True,
        colours={"finished": "green", "unknown": "orange", "refused": "red"},
    ),
]

RELEASES = [
    graph(
        "Members, by release",
        "A pod keeps its sidecar until it is replaced, so an upgrade is complete when one release is left.",
        "short",
        {"{{version}}": pods.sum("build_info", by="version")},
        stacked=True,
    ),
    graph(
        "Features held back",
        "A feature is in force only while every member has it. The cache's FeaturesInForce condition and "
        "`coopcache status` name the pods to replace.",
        "short",
        {
            "features held back": f"max({pods.series('features_held_back')})",
            "releases in the ring": f"max({pods.series('view_releases')})",
        },
        colours={"features held back": "orange"},
    ),
]

PLACEMENT = [
    graph(
        "Extents and pages fetched",
        "followed shared another member's request to the origin. abandoned ones lost their readers, as when "
        "apps seek and hang up.",
        "ops",
        {
            "{{how}}": pods.rate("extent_fetches_total", by="how"),
            "abandoned": pods.rate("extent_fetches_abandoned_total"),
        },
    ),
    graph(
        "Parts of blocks kept",
        "Small reads, and the ends of ranges. Few completed ones mean that apps read sparsely.",
        "ops",
        {"{{block}}": pods.rate("block_parts_total", by="block")},
    ),
    graph(
        "Uploads kept",
        "An upload with no_room is fetched from the origin by its first reader. More spec.memory keeps more.",
        "ops",
        {"{{result}}": pods.rate("uploads_kept_total", by="result")},
        colours={"named": "green", "no_room": "orange"},
    ),
    graph(
        "Blocks offered to other members",
        "Mostly declined means that the whole pool is full, and forwarding costs traffic for little gain.",
        "ops",
        {"{{outcome}}": pods.rate("block_forwards_total", by="outcome")},
        stacked=True,
    ),
    graph(
        "Repartition rounds",
        "PgLru only. One member runs a round every spec.tuning.repartitionInterval.",
        "opm",
        {"rounds": f"60 * {pods.rate('repartitions_total')}"},
    ),
    graph(
        "Buffers that changed partition",
        "PgLru only. A buffer is emptied as it changes hands, so a steady rate under a steady load costs "
        "hits: try repartition LazyLimited, or a longer interval.",
        "ops",
        {"buffers": pods.rate("buffers_reassigned_total")},
    ),
]

DISK_TRAFFIC = [
    graph(
        "Disk in use",
        "A full disk is normal: it evicts to make room. The index is memory, and counts against spec.memory.",
        "bytes",
        {
            "used": pods.sum("disk_used_bytes"),
            "index": pods.sum("memory_used_bytes", 'use="disk_index"'),
            "size": pods.sum("disk_size_bytes"),
        },
        limit="size",
    ),
    graph(
        "Bytes to and from disk",
        "Evicting about as much as is written, with little read, means that the data is far larger than "
        "the disks, or is read only once.",
        "binBps",
        {
            "read": pods.rate("disk_read_bytes_total"),
            "written": pods.rate("disk_written_bytes_total"),
            "evicted": pods.rate("disk_evicted_bytes_total"),
        },
    ),
    graph(
        "Blocks on disk",
        "A member that restarts on the same disk comes back to the same count.",
        "short",
        {"{{pod}}": pods.sum("disk_blocks", by="pod")},
        stacked=True,
    ),
]

DISK_HEALTH = [
    graph(
        "Disk reads, by result",
        "Whatever is not a hit is fetched from a peer or the origin instead.",
        "ops",
        {"{{result}}": pods.rate("disk_reads_total", by="result")},
        stacked=True,
        colours={"hit": "green", "slow": "yellow", "failed": "orange", "corrupt": "red"},
    ),
    graph(
        "Disk writes, by result",
        "Blocks are dropped when they come faster than the disk takes them, and cost a miss later.",
        "ops",
        {"{{result}}": pods.rate("disk_writes_total", by="result")},
        stacked=True,
        colours={"written": "green", "dropped": "yellow", "failed": "red"},
    ),
    graph(
        "Disks with a problem",
        "Full, slow, read-only, gone or corrupt. The cache's DisksHealthy condition names the pods, and why.",
        "short",
        {"disks": f"sum(1 - {pods.series('disk_healthy')})"},
        colours={"disks": "red"},
    ),
]

DIRTY = [
    graph(
        "Dirty data and parity",
        "Acknowledged bytes that the origin lacks. The unprotected part would not survive the loss of its "
        "node: all of it at level A, and at level C none.",
        "bytes",
        {
            "dirty": pods.sum("dirty_bytes"),
            "parity": pods.sum("parity_bytes"),
            "unprotected": pods.sum("unprotected_bytes"),
        },
        colours={"dirty": "blue", "parity": "green", "unprotected": "red"},
    ),
    graph(
        "Age of the oldest dirty key",
        "It should stay near the sync interval. A line that climbs past it means that flushes fail or lag.",
        "s",
        {
            "oldest": f"max({pods.series('dirty_oldest_age_seconds')})",
            "sync interval": f"max({pods.series('sync_interval_seconds')})",
        },
        limit="sync interval",
    ),
    graph(
        "Dirty keys",
        "Keys that wait for a flush. Run `coopcache flush` in any sidecar to empty them.",
        "short",
        {"keys": pods.sum("dirty_keys")},
    ),
]

FLUSHES = [
    graph(
        "PUTs offered for delay",
        "A PUT is written through when the dirty budget is full or the level cannot protect it.",
        "ops",
        {"{{result}}": pods.rate("delayed_writes_total", by="result")},
        stacked=True,
        colours={"accepted": "green", "written_through": "blue", "failed": "red"},
    ),
    graph(
        "Flushes, by result",
        "refused: the origin said no, often for want of permission. unsure: it failed or did not answer. "
        "outraced: the key had changed there. The write is kept and tried again in each case.",
        "ops",
        {"{{result}}": pods.rate("flushes_total", by="result")},
        stacked=True,
        colours={"flushed": "green", "outraced": "blue", "unsure": "orange", "refused": "red"},
    ),
    graph(
        "Recovery",
        "What followed the loss of a member that held dirty data. Only lost means that data is gone.",
        "ops",
        {
            "pieces rebuilt from parity": pods.rate("parity_rebuilds_total"),
            "versions protected again": pods.rate("restripes_total"),
            "keys found by a new home": pods.rate("dirty_recovered_total"),
            "keys taken from a lost owner": pods.rate("ownership_bailouts_total"),
            "lost": pods.rate("lost_writes_total"),
        },
        colours={"lost": "red"},
    ),
]

FLUSH_LIMITS = [
    graph(
        "Backlog, against what the origin takes",
        "The fullest member's share of what it could flush in a quarter of its grace period. "
        "Flushes start early at half, and PUTs are written through at the whole.",
        "percentunit",
        {
            "keys": f"max({pods.series('dirty_keys')} / clamp_min({pods.series('dirty_keys_limit')}, 1))",
            "bytes": f"max({pods.series('dirty_bytes')} / clamp_min({pods.series('dirty_bytes_limit')}, 1))",
        },
    ),
    graph(
        "Buckets written through",
        "Buckets that do not suit write-back. `coopcache status` names them, and says why.",
        "short",
        {"{{reason}}": f"max by (reason) ({pods.series('buckets_written_through')})"},
    ),
]

DETAIL = dashboard(
    "detail",
    "Inside one cache: its ring, recalls and leases, repartition, rules, zones, the hub and dirty data.",
    [*CACHE_VARIABLES, variable("pod", CACHE, many=True)],
    [
        "Ring",
        [MEMBERS],
        VIEWS,
        PEERS,
        RELEASES,
        "Recalls and leases",
        LEASES,
        RECORDS,
        "Placement and repartition",
        PLACEMENT,
        "Rules and zones",
        rule_panels(pods),
        outcome_panels(pods),
        "Model hub (huggingFace)",
        trouble_panels(pods),
        "Disk",
        DISK_TRAFFIC,
        DISK_HEALTH,
        "Dirty data and parity (faultTolerance A, B or C)",
        DIRTY,
        FLUSHES,
        FLUSH_LIMITS,
    ],
)
