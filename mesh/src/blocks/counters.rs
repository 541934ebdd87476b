//! What placement did, for the metrics and the simulator.

crate::counters! {
    pub(super) struct Counters {
        "block_fetches_total", "Blocks fetched from the origin, apart from those that came with a record." => fetches;
        "block_fetches_merged_total", "Misses that joined a fetch already under way." => merged;
        "extent_fetches_total", "Extents and pages that reads waited for: requested of the origin, or followed from a peer's request."
            => "how" { requested, followed };
        "extent_fetches_abandoned_total", "Fetches broken off because their readers had left." => abandoned;
        "blocks_passed_total", "Blocks that were not kept: a fast first read, by many ranges, of an object larger than the ring." => passed;
        "block_parts_total", "Parts of blocks that were kept, by whether they completed their block." => "block" { partial, completed };
        "uploads_kept_total", "Uploads whose bytes were named as blocks, and bodies that there was no room for." => "result" { named, no_room };
        "blocks_served_total", "Blocks sent to peers from memory." => served;
        "block_redirects_total", "Reads sent on to a holder by a directory, by outcome." => "outcome" { found, stale };
        "block_fallbacks_total", "Blocks fetched directly because their manager did not deliver." => fallbacks;
        "block_wrong_lengths_total", "Blocks from peers that were discarded for their length." => wrong_lengths;
        "block_evictions_total", "Blocks evicted, by kind." => "kind" { master, copy };
        "block_forwards_total", "Blocks offered to other members, by outcome." => "outcome" { kept, declined, skipped };
        "blocks_moved_total", "Blocks that followed a change of home, by cause." => "cause" { pulled, pushed, handed_over };
        "buffers_reassigned_total", "Buffers on this member that changed partition." => reassigned;
        "repartitions_total", "Rounds that this member ran as the repartition server." => repartitions;
    }
}
