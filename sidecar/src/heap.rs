//! Charges the budget for memory that the process holds and no account knows of.
//!
//! When small blocks give way to larger ones, the holes that they leave are too small to reuse or to give back,
//! and the heap grows past what it holds. Only the kernel's count shows that.

use std::time::Duration;

use coopcache_mesh::Member;

use crate::process;

const PERIOD: Duration = Duration::from_millis(500);

/// For a process that has no other member. Never returns.
pub async fn keep_within_budget(member: Member) {
    let stranded = || member.stranded_bytes(process::anonymous_bytes());
    loop {
        tokio::time::sleep(PERIOD).await;
        let mut bytes = stranded();
        if bytes > 0 {
            process::trim_heap();
            bytes = stranded();
        }
        member.host().memory.set_stranded(bytes);
    }
}
