"""What does each rule do, and what crosses zones?"""

from grafana import Json, Scope, graph


def rule_panels(pods: Scope) -> list[Json]:
    hits, misses = (pods.rate(f"rule_{name}_total", by="rule") for name in ("hits", "misses"))
    return [
        graph(
            "Hit ratio, by rule",
            "Of reads and listings. `none` stands for the keys that no rule matches.",
            "percentunit",
            {"{{rule}}": f"{hits} / ({hits} + {misses})"},
        ),
        graph(
            "Origin requests, by rule",
            "All requests about a rule's keys, writes and revalidations included.",
            "reqps",
            {"{{rule}}": pods.rate("rule_origin_requests_total", by="rule")},
            stacked=True,
        ),
        graph(
            "Bytes held, by rule",
            "Local copies included. A quota applies to memory and to disk, each on its own.",
            "bytes",
            {
                "{{rule}}: {{tier}}": pods.sum("rule_bytes", by="rule, tier"),
                "{{rule}}: quota": pods.sum("rule_quota_bytes", by="rule"),
            },
        ),
    ]


def outcome_panels(pods: Scope) -> list[Json]:
    return [
        graph(
            "Pages of listings",
            "Under rules with `listings`. uncertain: a write under the prefix was in flight. passed: the "
            "page's home was out of reach. Many misses mean many writes, or too little memory.",
            "reqps",
            {"{{result}}": pods.rate("listing_pages_total", by="result")},
            stacked=True,
        ),
        graph(
            "Stale answers",
            "Reads that `staleIfError` kept going while the origin was failing.",
            "reqps",
            {"{{rule}}": pods.rate("rule_stale_total", by="rule")},
            stacked=True,
        ),
        graph(
            "Pins that do not fit",
            "Members on which a pinned rule's objects exceed three quarters of the room.",
            "short",
            {"{{rule}}": pods.sum("rule_pin_too_large", by="rule")},
        ),
        graph(
            "Peer bytes, by zone",
            "Each byte is counted by its sender and by its receiver, as clouds bill it. "
            "`zones: Separate` keeps blocks within a zone.",
            "binBps",
            {"{{zone}} zone": pods.rate("peer_zone_bytes_total", by="zone")},
            stacked=True,
            colours={"same zone": "green", "other zone": "orange", "unknown zone": "blue"},
        ),
    ]
