//! What rules do as time passes: `staleIfError`, and the age of a cached listing.

use std::sync::Arc;
use std::time::Duration;

use coopcache_mesh::ObjectKey;
use coopcache_mesh::spec::{Revalidate, Rule, Span};
use coopcache_sim::faults::{TERM, key};
use coopcache_sim::world::{Pod, Response, Setting, Version, Weather};

use crate::membership::{get, key_at, on_ring, plain};

const MINUTE: Duration = Duration::from_secs(60);

fn with_rule(rule: Rule) -> Setting {
    let mut setting = plain();
    setting.spec.origin.revalidate_after = Some(Revalidate::After(TERM));
    setting.spec.rules = vec![Rule { bucket: "b".into(), ..rule }];
    setting
}

async fn try_get(pod: &Arc<Pod>, key: &ObjectKey) -> Option<Response> {
    let key = key.clone();
    pod.run(|pod| async move { pod.get(&key).await.ok() }).await.unwrap()
}

#[test]
fn an_outage_is_ridden_out_for_as_long_as_the_rule_says_and_mostly_without_waiting() {
    on_ring(
        3,
        with_rule(Rule { stale_if_error: Some(Span(MINUTE)), ..Rule::default() }),
        async |world, pods| {
            let key = key_at(&pods[0]);
            world.write_outside(&key, Version::object(1, 100));
            assert!(!get(&pods[1], &key).await.is_stale);
            let (began, mut reads) = (world.now(), 0);
            world.set_weather(Weather { origin_errors: 1.0, ..Weather::default() });
            world.sleep(TERM).await;
            world.bucket.lock().reads = 0;
            while let Some(response) = try_get(&pods[reads % 3], &key).await {
                assert!(response.is_stale && response.id == 1 && response.is_complete());
                assert!(world.now() - began < TERM + MINUTE, "it is served past its time");
                world.sleep(TERM / 20).await;
                reads += 1;
            }
            assert!(world.now() - began > MINUTE.mul_f64(0.9));
            assert!(reads > 1000 && world.bucket.lock().reads < 70, "{reads} reads");

            world.set_weather(Weather::default());
            assert!(!get(&pods[1], &key).await.is_stale);
        },
    );
}

#[test]
fn a_page_lasts_as_long_as_the_rule_says_unless_a_read_shows_an_outside_change() {
    on_ring(3, with_rule(Rule { listings: Some(Span(MINUTE)), ..Rule::default() }), async |world, pods| {
        let listed = async |pod: &Arc<Pod>| {
            let listing = pod.run(|pod| async move { pod.list(&key("")).await }).await.unwrap().unwrap();
            world.sleep(TERM / 10).await;
            listing.ids[&key("a")]
        };
        world.write_outside(&key("a"), Version::object(1, 100));
        assert_eq!(listed(&pods[0]).await, 1);
        world.write_outside(&key("a"), Version::object(2, 100));
        world.sleep(MINUTE.mul_f64(0.9)).await;
        assert_eq!((listed(&pods[1]).await, world.bucket.lock().pages), (1, 1));
        world.sleep(MINUTE.mul_f64(0.1)).await;
        assert_eq!(listed(&pods[2]).await, 2);

        assert_eq!(get(&pods[0], &key("a")).await.id, 2);
        world.write_outside(&key("a"), Version::object(3, 100));
        world.sleep(TERM).await;
        assert_eq!(get(&pods[0], &key("a")).await.id, 3);
        world.sleep(TERM / 10).await;
        assert_eq!(listed(&pods[1]).await, 3);
    });
}
