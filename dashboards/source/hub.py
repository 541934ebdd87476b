"""What does the model hub cost, and is it well?"""

from grafana import SERVED, Json, Scope, graph


def saving_panels(cache: Scope) -> list[Json]:
    return [
        graph(
            "Hub requests, by where served",
            "bypass: passed to the hub as it was. refused: an upload, or outside huggingFace.repositories.",
            "reqps",
            {"{{served}}": cache.rate("hub_requests_total", by="served")},
            stacked=True,
            colours=SERVED,
        ),
        graph(
            "Bytes: apps and hub",
            "The gap is the saving. Files that come only through Xet are in neither line.",
            "binBps",
            {
                "read by apps": cache.rate("hub_sent_bytes_total"),
                "read from the hub": cache.rate("hub_fetched_bytes_total"),
            },
        ),
        graph(
            "Requests: apps and hub",
            "The hub's rate limits count what is sent to the hub, and not what is sent to its storage.",
            "reqps",
            {
                "made by apps": cache.rate("hub_requests_total", 'served!="refused"'),
                "sent to {{host}}": cache.rate("hub_upstream_requests_total", by="host"),
            },
        ),
    ]


def trouble_panels(pods: Scope) -> list[Json]:
    return [
        graph(
            "Hub bypasses, by reason",
            "Why requests went to the hub as they were. Routes that are not cached, such as search, do.",
            "reqps",
            {"{{reason}}": pods.rate("hub_bypasses_total", by="reason")},
            stacked=True,
        ),
        graph(
            "Trouble with the hub",
            "While it fails or throttles, stale answers keep cached models loading at the last commit seen. "
            "A signed link is renewed when it expires, which is normal in a long download.",
            "ops",
            {
                "{{cause}}": pods.rate("hub_failures_total", by="cause"),
                "stale answers": pods.rate("hub_stale_answers_total"),
                "links renewed": pods.rate("hub_link_renewals_total"),
            },
            colours={"failed": "red", "throttled": "orange"},
        ),
        graph(
            "Files checked against their hash",
            "A member checks a file that it sees whole. The ring drops one that is mismatched.",
            "ops",
            {"{{result}}": pods.rate("hub_hash_checks_total", by="result")},
            stacked=True,
            colours={"matched": "green", "mismatched": "red"},
        ),
    ]
