//! `coopcache` itself. Cargo builds a package's own programs for its tests, and no other's.

use std::os::unix::process::parent_id;
use std::process::{ExitCode, exit};
use std::thread;
use std::time::Duration;

fn main() -> ExitCode {
    // A test that is killed cannot stop what it started.
    let parent = parent_id();
    thread::spawn(move || {
        while parent_id() == parent {
            thread::sleep(Duration::from_secs(2));
        }
        exit(1)
    });
    coopcache::main()
}
