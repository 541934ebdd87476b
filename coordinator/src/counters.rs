//! Counts of what a coordinator did.

coopcache_mesh::counters! {
    pub(crate) struct Counters {
        "coordinator_views_total", "Views announced." => views;
        "coordinator_departures_total", "Members lost, by how the coordinator learned of it."
            => "cause" { goodbye, reported_dead, restarted, port_refused, silent };
        "coordinator_demotions_total", "Members made clients, or removed, because their peers could not reach them."
            => demotions;
        "coordinator_views_retired_total", "Views retired, by what allowed it."
            => "cause" { all_left, leases_ended };
        "coordinator_views_finished_total", "Views whose writes were known to be over, by what showed it."
            => "cause" { all_quiet, writes_ended };
        "coordinator_resets_total", "Views that voided all records." => resets;
        "coordinator_drains_total", "Views that stopped write-back before a change of mode." => drains;
        "coordinator_recoveries_total", "Views that the store had lost and a member still held." => recoveries;
        "coordinator_store_failures_total", "Failed attempts to store a view." => store_failures;
    }
}
