//! Changes made directly at the origin, under `revalidateAfter: Never`.

use std::time::Duration;

use coopcache_mesh::spec::Revalidate;
use coopcache_mesh::{Shown, Sighting};
use coopcache_sim::faults::TERM;
use coopcache_sim::world::{Setting, Version};

use crate::membership::{get, key_at, on_ring, plain};

fn never() -> Setting {
    let mut setting = plain();
    setting.spec.origin.revalidate_after = Some(Revalidate::Never);
    setting
}

#[test]
fn an_absence_ages_and_an_object_does_not() {
    on_ring(2, never(), async |world, pods| {
        let key = key_at(&pods[0]);
        assert_eq!(get(&pods[1], &key).await.id, 0);
        for id in [1, 2] {
            world.write_outside(&key, Version::object(id, 100));
            // Reads keep the lease alive, so that it is the record that must age.
            let until = world.now() + Duration::from_secs(32);
            while world.now() < until {
                get(&pods[1], &key).await;
                world.sleep(TERM / 4).await;
            }
            assert_eq!(get(&pods[1], &key).await.id, 1);
        }
    });
}

#[test]
fn a_sighting_holds_even_if_the_home_cannot_be_told() {
    for is_cut_off in [false, true] {
        on_ring(3, never(), async |world, pods| {
            let (home, reader, key) = (&pods[0], &pods[1], key_at(&pods[0]));
            world.write_outside(&key, Version::object(1, 100));
            assert_eq!(get(reader, &key).await.id, 1);
            world.write_outside(&key, Version::object(2, 100));
            if is_cut_off {
                world.cut(reader.pid(), home.pid());
            }
            let shown = Shown::Object { etag: Some(Shown::etag("2")), headers: None };
            let sightings = vec![Sighting { key: key.clone(), shown }];
            reader.run(|pod| async move { pod.member.report_sightings(sightings).await }).await.unwrap();
            let listed =
                |number| Sighting { key: coopcache_sim::faults::key(format!("listed-{number}")), shown };
            let listing = Vec::from_iter((0..if is_cut_off { 30_000 } else { 0 }).map(listed));
            reader.run(|pod| async move { pod.member.report_sightings(listing).await }).await.unwrap();
            world.mend(reader.pid(), home.pid());
            for _ in 0..10 {
                assert_eq!(get(reader, &key).await.id, 2);
                world.sleep(TERM).await;
            }
            assert!(get(reader, &key).await.source.is_some());
        });
    }
}
