//! The limits of a spec, and the combinations that contradict themselves.

use std::fmt::Display;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use http::Uri;

use super::{
    Addressing, CacheSpec, Coherence, Disk, HUB_BUCKET, Keep, MAX_BLOCK_SIZE, MIN_BLOCK_SIZE, Placement,
    Preload, Quantity, Revalidate, Rule, Span, SpecError, is_repository_name, split_kind,
};
use crate::memory::resident_limit;

const MEMORY: RangeInclusive<Quantity> = Quantity(1 << 20)..=Quantity(1 << 40);
/// A claim holds the file system too.
const MIN_CLAIM: Quantity = Quantity(64 << 20);
const MAX_PATH_BYTES: usize = 1024;
const MAX_BUCKETS: usize = 256;
const MAX_REPOSITORIES: usize = 256;
const MAX_PRELOADS: usize = 64;
const MAX_RULES: usize = 64;
const MIN_QUOTA: Quantity = Quantity(1 << 20);
const RULE_SPANS: RangeInclusive<Span> =
    Span(Duration::from_millis(10))..=Span(Duration::from_hours(30 * 24));
const MAX_VARIABLES: usize = 64;
const MAX_DEDICATED: u32 = 200;
const MAX_KEY_BYTES: usize = 1024;
/// The spec travels in every view, and in one variable of every sidecar.
const MAX_SPEC_BYTES: usize = 64 << 10;

/// Everything that is wrong, so that one attempt shows it all.
#[derive(Default)]
struct Faults(Vec<String>);

impl Faults {
    fn add(&mut self, field: &str, reason: impl Display) {
        self.0.push(format!("spec.{field}: {reason}"));
    }

    fn within<T: Display + PartialOrd>(&mut self, field: &str, value: Option<T>, range: RangeInclusive<T>) {
        if let Some(value) = value.filter(|value| !range.contains(value)) {
            self.add(field, format!("{value} is out of range: use {} to {}", range.start(), range.end()));
        }
    }

    fn at_most(&mut self, field: &str, entries: usize, limit: usize) {
        if entries > limit {
            self.add(field, format!("has {entries} entries, and the limit is {limit}"));
        }
    }

    fn object_name(&mut self, field: &str, name: Option<&str>) {
        let is_label = |label: &str| {
            let allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
            !label.is_empty() && label.bytes().all(allowed) && label.trim_matches('-') == label
        };
        if let Some(name) = name.filter(|name| name.len() > 253 || !name.split('.').all(is_label)) {
            self.add(field, format!("{name:?} is not a Kubernetes name: use a-z, 0-9, '-' and '.'"));
        }
    }

    fn part_of_key(&mut self, field: &str, text: &str) {
        if text.len() > MAX_KEY_BYTES {
            self.add(field, "is longer than any key, which has 1024 bytes at most");
        }
    }

    fn bucket(&mut self, field: &str, name: &str) {
        if !is_word(name, "-._:") {
            self.add(field, format!("{name:?} is not a bucket's name: give it alone, with no s3:// or '/'"));
        }
    }
}

/// The fields of a rule that the rest of it makes meaningless, and why.
fn contradictions(rule: &Rule) -> impl Iterator<Item = (&'static str, &'static str)> {
    const NOT_KEPT: &str =
        "is about cached objects, and keep Never caches none: remove one of the two fields";
    const NEVER_STALE: &str =
        "nothing is ever stale under revalidateAfter Never: remove one of the two fields";
    const NO_SUFFIX: &str = "a listing has a prefix and no suffix: give listings a rule with no suffix";
    let (is_never_kept, may_be_stale) = (rule.keep == Keep::Never, rule.stale_if_error.is_some());
    [
        (is_never_kept && rule.revalidate_after.is_some(), "revalidateAfter", NOT_KEPT),
        (is_never_kept && may_be_stale, "staleIfError", NOT_KEPT),
        (is_never_kept && rule.quota.is_some(), "quota", NOT_KEPT),
        (may_be_stale && rule.revalidate_after == Some(Revalidate::Never), "staleIfError", NEVER_STALE),
        (rule.listings.is_some() && !rule.suffix.is_empty(), "listings", NO_SUFFIX),
    ]
    .into_iter()
    .filter_map(|(applies, field, reason)| applies.then_some((field, reason)))
}

/// Whether `text` is one or two names, perhaps after a kind.
fn is_repository(text: &str, is_name: impl Fn(&str) -> bool) -> bool {
    split_kind(text).1.splitn(2, '/').all(is_name)
}

fn is_word(text: &str, punctuation: &str) -> bool {
    (1..=255).contains(&text.len())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || punctuation.contains(c))
}

impl CacheSpec {
    /// Names every field that is out of range or contradicts another, with the fix.
    pub fn validate(&self) -> Result<(), SpecError> {
        let mut faults = Faults::default();
        self.check_origin(&mut faults);
        self.check_hub(&mut faults);
        self.check_sizes(&mut faults);
        self.check_disks(&mut faults);
        self.check_levels(&mut faults);
        self.check_tuning(&mut faults);
        self.check_preload(&mut faults);
        self.check_rules(&mut faults);
        self.check_sidecar(&mut faults);
        if serde_json::to_vec(self).is_ok_and(|json| json.len() > MAX_SPEC_BYTES) {
            faults.0.push(format!(
                "spec: is over {} as JSON: shorten its lists",
                Quantity(MAX_SPEC_BYTES as u64)
            ));
        }
        if faults.0.is_empty() { Ok(()) } else { Err(SpecError(faults.0.join("; "))) }
    }

    fn check_origin(&self, faults: &mut Faults) {
        let origin = &self.origin;
        if let Some(Err(reason)) = origin.endpoint.as_deref().map(|endpoint| self.check_endpoint(endpoint)) {
            faults.add("origin.endpoint", reason);
        }
        if !is_word(origin.region(), "-_.") {
            faults.add(
                "origin.region",
                format!("{:?} is not a region: write one like us-east-1", origin.region()),
            );
        }
        if let Some(buckets) = &origin.buckets {
            if buckets.is_empty() {
                faults.add("origin.buckets", "an empty list allows nothing: omit it to allow every bucket");
            }
            faults.at_most("origin.buckets", buckets.len(), MAX_BUCKETS);
            buckets.iter().take(MAX_BUCKETS).for_each(|bucket| faults.bucket("origin.buckets", bucket));
        }
        let secret = origin.credentials.secret_name.as_deref();
        if secret.is_some() && origin.credentials.source.is_some() {
            faults.add("origin.credentials", "has both secretName and source: keep one");
        }
        faults.object_name("origin.credentials.secretName", secret);
        let config_map = origin.ca_bundle.as_ref().map(|bundle| bundle.config_map_name.as_str());
        faults.object_name("origin.caBundle.configMapName", config_map);
    }

    fn check_hub(&self, faults: &mut Faults) {
        let Some(hub) = &self.hugging_face else { return };
        match self.check_url(hub.endpoint(), "https://huggingface.co") {
            Ok(_) if !hub.endpoint().contains(['?', '#']) => {}
            Ok(_) => faults.add("huggingFace.endpoint", "must have no '?' or '#'"),
            Err(reason) => faults.add("huggingFace.endpoint", reason),
        }
        let field = "huggingFace.tokenSecretName";
        match hub.token_secret_name.as_deref() {
            // Not quoted, since it is a secret.
            Some(name) if name.starts_with("hf_") => {
                faults.add(field, "looks like a token: put that in a Secret, and give the Secret's name");
            }
            name => faults.object_name(field, name),
        }
        let (field, Some(patterns)) = ("huggingFace.repositories", &hub.repositories) else { return };
        if patterns.is_empty() {
            faults.add(field, "an empty list allows nothing: omit it to allow every repository");
        }
        faults.at_most(field, patterns.len(), MAX_REPOSITORIES);
        let is_pattern =
            |name: &str| name == "*" || is_repository_name(name.strip_suffix('*').unwrap_or(name));
        for pattern in patterns.iter().take(MAX_REPOSITORIES).filter(|it| !is_repository(it, is_pattern)) {
            faults.add(field, format!("{pattern:?} is not a name like acme/bert, acme/* or datasets/acme/*"));
        }
    }

    /// What is asked of every store's URL.
    fn check_url(&self, endpoint: &str, example: &str) -> Result<(Uri, Option<IpAddr>), String> {
        if endpoint.contains('@') {
            // Not quoted: it may hold a password.
            return Err("must not hold a user or password: put keys in a Secret".into());
        }
        let not_a_url = || format!("{endpoint:?} is not an http or https URL: write one like {example}");
        let uri: Uri = endpoint.parse().map_err(|_| not_a_url())?;
        let (Some("http" | "https"), Some(authority)) = (uri.scheme_str(), uri.authority()) else {
            return Err(not_a_url());
        };
        let (host, port) = (authority.host(), authority.port_u16());
        if host.is_empty() || port == Some(0) || (port.is_none() && host != authority.as_str()) {
            return Err(not_a_url());
        }
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>().ok();
        let is_loopback = host == "localhost" || address.is_some_and(|address| address.is_loopback());
        if is_loopback && port == Some(self.sidecar.ports.s3) {
            return Err(format!(
                "{endpoint:?} is the sidecar's own address: name the store behind the cache"
            ));
        }
        Ok((uri, address))
    }

    fn check_endpoint(&self, endpoint: &str) -> Result<(), String> {
        let (uri, address) = self.check_url(endpoint, "http://s3.storage:8333")?;
        if uri.path() != "/" || endpoint.contains(['?', '#']) {
            return Err(format!(
                "{endpoint:?} must end after the host and port: list buckets in origin.buckets"
            ));
        }
        if address.is_some() && self.origin.addressing() == Addressing::VirtualHost {
            return Err("an IP address cannot take a bucket in its host name: use addressing Path".into());
        }
        Ok(())
    }

    fn check_sizes(&self, faults: &mut Faults) {
        faults.within(
            "blockSize",
            self.block_size,
            Quantity(MIN_BLOCK_SIZE.into())..=Quantity(MAX_BLOCK_SIZE.into()),
        );
        let block = Quantity(self.block_size().get().into());
        let dedicated = self.dedicated.as_ref();
        for (field, memory) in
            [("memory", self.memory), ("dedicated.memory", dedicated.and_then(|d| d.memory))]
        {
            faults.within(field, memory, MEMORY);
            if let Some(memory) = memory.filter(|memory| MEMORY.contains(memory) && memory.0 < 2 * block.0) {
                faults.add(
                    field,
                    format!("{memory} is less than two blocks of {block}: raise it, or lower blockSize"),
                );
            }
        }
        faults.within("dedicated.replicas", dedicated.map(|dedicated| dedicated.replicas), 0..=MAX_DEDICATED);
        if dedicated.is_some_and(|dedicated| dedicated.per_node && dedicated.replicas != 1) {
            faults.add("dedicated.replicas", "perNode runs one on each node: remove one of the two fields");
        }
        let account = dedicated.and_then(|dedicated| dedicated.service_account_name.as_deref());
        faults.object_name("dedicated.serviceAccountName", account);
    }

    fn check_disks(&self, faults: &mut Faults) {
        faults.within("disk.size", self.disk.as_ref().map(|disk| disk.size), Disk::SIZES);
        let dedicated = self.dedicated.as_ref().and_then(|it| Some((it.disk.as_ref()?, it.per_node)));
        // A member that outgrows its volume is evicted, with its app.
        let overriding = self.sidecar.env.iter().position(|it| it.name.starts_with("COOPCACHE_DISK"));
        if let Some(index) = overriding.filter(|_| self.disk.is_some() || dedicated.is_some()) {
            faults.add(&format!("sidecar.env[{index}]"), "is set from the spec's disk: remove it");
        }
        let Some((disk, per_node)) = dedicated else { return };
        let sizes = if per_node { Disk::SIZES } else { MIN_CLAIM..=*Disk::SIZES.end() };
        faults.within("dedicated.disk.size", Some(disk.size), sizes);

        let field = "dedicated.disk.storageClassName";
        match disk.storage_class_name.as_deref() {
            Some(_) if per_node => faults.add(field, "a perNode disk has no claim: give a hostPath instead"),
            // As in a claim, an empty name asks for a volume that has no class.
            class => faults.object_name(field, class.filter(|class| !class.is_empty())),
        }
        let is_plain = |path: &str| {
            path.starts_with('/') && !path.contains(char::is_control) && path.split('/').all(|it| it != "..")
        };
        let reason = match disk.host_path.as_deref() {
            None if per_node => "is required with perNode: name a folder on the nodes, like /mnt/nvme".into(),
            Some(_) if !per_node => "needs dedicated.perNode: set that, or remove it to get claims".into(),
            Some(path) if path.len() > MAX_PATH_BYTES => format!("is over {MAX_PATH_BYTES} bytes"),
            Some(path) if !is_plain(path) => {
                format!("{path:?} is not an absolute path without '..': write one like /mnt/nvme")
            }
            _ => return,
        };
        faults.add("dedicated.disk.hostPath", reason);
    }

    fn check_levels(&self, faults: &mut Faults) {
        let placement = self.placement();
        if self.repartition.is_some() && placement != Placement::PgLru {
            let reason =
                format!("moves buffers between PgLru partitions, and placement {placement} has none");
            faults.add("repartition", format!("{reason}: remove one of the two fields"));
        }
        if self.coherence == Coherence::SingleCopy && placement.needs_local_copies() {
            let reason =
                format!("{placement} keeps copies at the reader, which coherence SingleCopy forbids");
            faults.add("placement", format!("{reason}: use Adaptive or PgLru, or another coherence"));
        }
    }

    fn check_tuning(&self, faults: &mut Faults) {
        let (milliseconds, minutes) = (|n| Span(Duration::from_millis(n)), |n| Span(Duration::from_mins(n)));
        let tuning = &self.tuning;
        faults.within("tuning.leaseTerm", tuning.lease_term, milliseconds(100)..=minutes(1));
        faults.within("tuning.settlingTime", tuning.settling_time, milliseconds(10)..=minutes(60));
        let interval = milliseconds(10)..=minutes(24 * 60);
        faults.within("tuning.syncInterval", tuning.sync_interval, interval.clone());
        faults.within("tuning.repartitionInterval", tuning.repartition_interval, interval);
    }

    fn check_preload(&self, faults: &mut Faults) {
        faults.at_most("preload", self.preload.len(), MAX_PRELOADS);
        for (index, preload) in self.preload.iter().enumerate().take(MAX_PRELOADS) {
            let field = |name: &str| format!("preload[{index}].{name}");
            faults.part_of_key(&field("prefix"), &preload.prefix);
            if preload.repository.is_none() && preload.revision.is_none() {
                match preload.bucket.as_str() {
                    "" => faults.add(&format!("preload[{index}]"), "needs a bucket or a repository"),
                    bucket => self.check_bucket(faults, &field("bucket"), bucket),
                }
            } else if let Err((name, reason)) = self.check_preloaded_repository(preload) {
                faults.add(&field(name), reason);
            }
        }
    }

    /// The field that is wrong, and why.
    fn check_preloaded_repository(&self, preload: &Preload) -> Result<(), (&'static str, String)> {
        let Some(repository) = &preload.repository else {
            return Err(("revision", "is about a repository: name one, or remove it".into()));
        };
        let (kind, id) = split_kind(repository);
        let is_part = |part: &str| !part.trim_matches('.').is_empty() && !part.contains([' ', '\\']);
        let is_revision =
            |it: &String| it.len() <= 255 && !it.contains(char::is_control) && it.split('/').all(is_part);
        let reason = match &self.hugging_face {
            _ if !preload.bucket.is_empty() => "is in place of bucket: keep one".into(),
            _ if !is_repository(repository, is_repository_name) => {
                format!("{repository:?} is not a name like acme/bert or datasets/acme/texts")
            }
            None => "needs a hub: add `huggingFace: {}`".into(),
            Some(hub) if !hub.allows(kind.unwrap_or("models"), id) => {
                format!("{repository:?} is not in huggingFace.repositories: add it there")
            }
            _ if preload.revision.as_ref().is_none_or(is_revision) => return Ok(()),
            _ => return Err(("revision", "is not a branch, a tag or a commit: omit it for main".into())),
        };
        Err(("repository", reason))
    }

    fn check_bucket(&self, faults: &mut Faults, field: &str, bucket: &str) {
        faults.bucket(field, bucket);
        if bucket == HUB_BUCKET {
            faults.add(field, format!("no bucket can be named {HUB_BUCKET}, which is the hub's path"));
        } else if self.origin.is_none() {
            faults.add(field, "needs an origin, and this cache has only a hub: add `origin`");
        } else if !self.origin.allows_bucket(bucket) {
            faults.add(field, format!("{bucket:?} is not in origin.buckets: add it there"));
        }
    }

    fn check_rules(&self, faults: &mut Faults) {
        faults.at_most("rules", self.rules.len(), MAX_RULES);
        for (index, rule) in self.rules.iter().enumerate().take(MAX_RULES) {
            let field = |name: &str| format!("rules[{index}].{name}");
            self.check_bucket(faults, &field("bucket"), &rule.bucket);
            faults.part_of_key(&field("prefix"), &rule.prefix);
            faults.part_of_key(&field("suffix"), &rule.suffix);
            faults.within(&field("staleIfError"), rule.stale_if_error, RULE_SPANS);
            faults.within(&field("listings"), rule.listings, RULE_SPANS);
            if let Some(quota) = rule.quota.filter(|&quota| quota < MIN_QUOTA) {
                faults.add(
                    &field("quota"),
                    format!("{quota} is less than {MIN_QUOTA}: raise it, or use keep Never"),
                );
            }
            for (name, reason) in contradictions(rule) {
                faults.add(&field(name), reason);
            }
        }
    }

    fn check_sidecar(&self, faults: &mut Faults) {
        let sidecar = &self.sidecar;
        if sidecar.image.as_ref().is_some_and(|image| image.is_empty() || image.contains(char::is_whitespace))
        {
            faults.add("sidecar.image", "is not an image's name: omit it for the operator's default");
        }
        let ports = sidecar.ports;
        for (name, port) in ports.named() {
            faults.within(&format!("sidecar.ports.{name}"), Some(port), 1024..=u16::MAX);
        }
        if ports.s3 == ports.peer || ports.s3 == ports.admin || ports.peer == ports.admin {
            faults.add("sidecar.ports", "s3, peer and admin must differ");
        }
        self.check_resources(faults);
        faults.at_most("sidecar.env", sidecar.env.len(), MAX_VARIABLES);
        for (index, variable) in sidecar.env.iter().enumerate().take(MAX_VARIABLES) {
            let field = format!("sidecar.env[{index}]");
            if !is_word(&variable.name, "_-.") {
                faults.add(&field, format!("{:?} is not a variable's name", variable.name));
            }
            if variable.value.is_some() && variable.value_from.is_some() {
                faults.add(&field, "has both value and valueFrom: keep one");
            }
        }
    }

    fn check_resources(&self, faults: &mut Faults) {
        let (requests, limits) = (&self.sidecar.resources.requests, &self.sidecar.resources.limits);
        let needed = Quantity(resident_limit(self.memory()).div_ceil(1 << 20).saturating_mul(1 << 20));
        if let Some(limit) = limits.memory.filter(|limit| limit.0 < resident_limit(self.memory())) {
            let reason = format!("a member with memory {} can use {needed}", Quantity(self.memory()));
            faults.add(
                "sidecar.resources.limits.memory",
                format!("{limit} is too low, since {reason}: raise or omit it"),
            );
        }
        if limits.cpu.is_some_and(|limit| limit.0 == 0) {
            faults.add("sidecar.resources.limits.cpu", "must be above 0");
        }
        if limits.cpu.is_some() && requests.cpu > limits.cpu {
            faults.add("sidecar.resources.requests.cpu", "is above its limit");
        }
        if limits.memory.is_some() && requests.memory > limits.memory {
            faults.add("sidecar.resources.requests.memory", "is above its limit");
        }
    }
}
