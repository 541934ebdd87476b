use std::time::Duration;

use super::*;

const CLEAN: &str = "\
apiVersion: coopcache.io/v1alpha1
kind: CooperativeCache
metadata: {name: datasets}
spec:
  origin:
    endpoint: http://s3.storage:8333
    buckets: [training]
    credentials: {secretName: s3-keys}
    revalidateAfter: Never
    caBundle: {configMapName: storage-ca}
  memory: 512Mi
  repartition: Limited
  tuning: {leaseTerm: 1.5s, syncInterval: 1m30s}
  dedicated: {replicas: 2, memory: 4G}
  preload: [{bucket: training, prefix: données/}]
  sidecar:
    resources: {limits: {cpu: 0.5}}
    env: [{name: TOKEN, valueFrom: {secretKeyRef: {name: a, key: b}}}]
";

fn load(text: impl AsRef<[u8]>) -> Result<CacheSpec, SpecError> {
    CacheSpec::from_manifest(text.as_ref()).map(|(_, spec)| spec)
}

fn with_spec(spec: &str) -> Result<CacheSpec, SpecError> {
    load(format!("{{apiVersion: {API_VERSION}, kind: {KIND}, metadata: {{name: a}}, spec: {{{spec}}}}}"))
}

#[test]
fn reads_a_full_manifest_and_carries_it_as_json() {
    let (name, spec) = CacheSpec::from_manifest(CLEAN.as_bytes()).unwrap();
    assert_eq!(name, "datasets");
    assert_eq!((spec.memory(), spec.dedicated_memory()), (512 << 20, 4_000_000_000));
    assert_eq!((spec.placement(), spec.repartition()), (Placement::PgLru, Repartition::Limited));
    assert_eq!(
        (spec.lease_term(), spec.sync_interval()),
        (Duration::from_millis(1500), Duration::from_secs(90))
    );
    assert_eq!(spec.revalidate_after(), Duration::MAX);
    assert_eq!(spec.sidecar.resources.limits.cpu, Some(Cpu(500)));

    let mut json = serde_json::to_value(&spec).unwrap();
    json["fromALaterRelease"] = true.into();
    assert_eq!(serde_json::from_value::<CacheSpec>(json).unwrap(), spec);
}

#[test]
fn reads_a_manifest_however_it_was_saved() {
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
    let object: serde_json::Value = serde_yaml::from_str(CLEAN).unwrap();
    let forms = [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        format!("---\nkind: Secret\n---\n{marked}---\n# nothing\n").into_bytes(),
        CLEAN.replace("512Mi", "0.5Gi").into_bytes(),
        CLEAN.replace("512Mi", "536870912").into_bytes(),
        format!("{CLEAN}  coherence:\n").into_bytes(),
        serde_json::json!({"kind": "List", "items": [object]}).to_string().into_bytes(),
    ];
    for form in forms {
        assert_eq!(load(&form).unwrap(), load(CLEAN).unwrap(), "{}", String::from_utf8_lossy(&form));
    }
}

#[test]
fn a_wrong_file_is_explained() {
    let cases: [(Vec<u8>, &str); 9] = [
        (Vec::new(), "no object with `kind: CooperativeCache`"),
        (format!("{CLEAN}---\n{CLEAN}").into(), "has 2 caches"),
        (b"a: 1\n# caf\xe9\n".into(), "line 2 is not UTF-8"),
        (CLEAN.replace("  memory", "\tmemory").into(), "line 11 is indented with a tab"),
        (format!("{CLEAN}  memory: 1Gi\n").into(), "duplicate"),
        (format!("{CLEAN}memory: 1Gi\n").into(), "settings go under spec"),
        (CLEAN.replace("v1alpha1", "v1").into(), "must be coopcache.io/v1alpha1"),
        ("[".repeat(10_000).into(), "not valid YAML"),
        (vec![b'#'; 2 << 20], "over 1 MiB"),
    ];
    for (bytes, expected) in cases {
        let error = load(bytes).unwrap_err().0;
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_wrong_spec_is_refused_with_the_field_and_the_fix() {
    let whole_specs = [
        ("", "spec.origin: is required"),
        ("orgin: {}", "did you mean spec.origin?"),
        ("origin: {endpoint: 's3.storage:8333'}", "not an http or https URL"),
        ("origin: {endpoint: 'http://s3:99999'}", "not an http or https URL"),
        ("origin: {endpoint: 'http://s3/bucket'}", "must end after the host"),
        ("origin: {endpoint: 'http://me:hunter2@s3'}", "put keys in a Secret"),
        ("origin: {endpoint: 'http://127.0.0.1:17400'}", "the sidecar's own address"),
        ("origin: {endpoint: 'http://[::1]:9000', addressing: VirtualHost}", "use addressing Path"),
        ("origin: {buckets: []}", "omit it"),
        ("origin: {buckets: ['s3://a']}", "not a bucket's name"),
        ("origin: {buckets: [a]}, preload: [{bucket: b}]", "not in origin.buckets"),
        ("origin: {buckets: [a]}, rules: [{bucket: b}]", "rules[0].bucket: \"b\" is not in origin.buckets"),
        ("origin: {credentials: {secretName: a, source: Anonymous}}", "keep one"),
        ("origin: {caBundle: {configmapName: a}}", "did you mean spec.origin.caBundle.configMapName?"),
        ("origin: {revalidateAfter: 30}", "spec.origin.revalidateAfter: \"30\" is not a duration"),
        ("huggingface: {}", "did you mean spec.huggingFace?"),
        ("huggingFace: null", "write `huggingFace: {}`"),
        ("huggingFace: {repository: [a]}", "did you mean spec.huggingFace.repositories?"),
        ("huggingFace: {endpoint: huggingface.co}", "write one like https://huggingface.co"),
        ("huggingFace: {endpoint: 'https://me:hunter2@hub'}", "must not hold a user or password"),
        ("huggingFace: {endpoint: 'https://hub/?token=hunter2'}", "must have no '?' or '#'"),
        ("huggingFace: {endpoint: 'http://localhost:17400/_hf'}", "the sidecar's own address"),
        ("huggingFace: {tokenSecretName: hf_hunter2}", "looks like a token"),
        ("huggingFace: {tokenSecretName: Token}", "not a Kubernetes name"),
        ("huggingFace: {repositories: []}", "omit it"),
        ("huggingFace: {repositories: [a/b/c]}", "not a name like acme/bert"),
        ("huggingFace: {repositories: ['*-bert']}", "not a name like acme/bert"),
        ("huggingFace: {}, rules: [{bucket: a}]", "rules[0].bucket: needs an origin"),
        ("huggingFace: {}, preload: [{bucket: a}]", "preload[0].bucket: needs an origin"),
        ("huggingFace: {}, preload: [{prefix: a}]", "preload[0]: needs a bucket or a repository"),
        ("huggingFace: {}, preload: [{repository: a, bucket: b}]", "keep one"),
        ("huggingFace: {}, preload: [{repository: acme/..}]", "preload[0].repository: \"acme/..\" is not"),
        ("huggingFace: {}, preload: [{repository: acme/*}]", "not a name like acme/bert"),
        ("huggingFace: {}, preload: [{repository: a, revision: ../b}]", "not a branch, a tag or a commit"),
        (
            "huggingFace: {repositories: [a/*]}, preload: [{repository: b/c}]",
            "not in huggingFace.repositories",
        ),
    ];
    let additions = [
        ("blocksize: 1Mi", "did you mean spec.blockSize?"),
        ("leaseTerm: 3s", "did you mean spec.tuning.leaseTerm?"),
        ("tuning: {speed: 11}", "spec.tuning has leaseTerm, "),
        ("memory: 512MB", "did you mean 512Mi?"),
        ("memory: 512m", "did you mean 512Mi?"),
        ("memory: 512", "spec.memory: 512 is out of range: use 1Mi to 1Ti"),
        ("memory: 8Mi, blockSize: 8Mi", "less than two blocks"),
        ("blockSize: 16Mi", "use 4Ki to 8Mi"),
        ("disk: {}", "spec.disk: missing field `size`"),
        ("disk: {size: 20}", "spec.disk.size: 20 is out of range: use 16Mi to 16Ti"),
        ("disk: {size: 20GB}", "did you mean 20Gi?"),
        ("disk: {size: 1Gi}, sidecar: {env: [{name: COOPCACHE_DISK_SIZE}]}", "env[0]: is set from"),
        ("dedicated: {disk: {size: 32Mi}}", "use 64Mi to 16Ti"),
        (
            "dedicated: {disk: {size: 1Gi, storageClass: a}}",
            "did you mean spec.dedicated.disk.storageClassName?",
        ),
        ("dedicated: {disk: {size: 1Gi, storageClassName: A}}", "not a Kubernetes name"),
        ("dedicated: {disk: {size: 1Gi, hostPath: /mnt}}", "needs dedicated.perNode"),
        ("dedicated: {perNode: true, replicas: 3}", "one on each node"),
        ("dedicated: {perNode: true, disk: {size: 1Gi}}", "hostPath: is required"),
        ("dedicated: {perNode: true, disk: {size: 1Gi, storageClassName: a}}", "give a hostPath instead"),
        ("dedicated: {perNode: true, disk: {size: 1Gi, hostPath: mnt}}", "not an absolute path"),
        ("dedicated: {perNode: true, disk: {size: 1Gi, hostPath: /mnt/../etc}}", "without '..'"),
        ("rule: []", "did you mean spec.rules?"),
        ("rules: [{prefix: a/}]", "rules[0].bucket: \"\" is not a bucket's name"),
        ("rules: [{bucket: a, listing: 1m}]", "did you mean spec.rules.0.listings?"),
        ("rules: [{bucket: a, keep: Always}]", "expected one of `Normal`"),
        ("rules: [{bucket: a, listings: 0s}]", "rules[0].listings: 0s is out of range: use 10ms to 30days"),
        ("rules: [{bucket: a, staleIfError: 721h}]", "rules[0].staleIfError: 30days1h is out of range"),
        ("rules: [{bucket: a, quota: 40}]", "rules[0].quota: 40 is less than 1Mi"),
        ("rules: [{bucket: a}, {bucket: b, keep: Never, quota: 1Gi}]", "rules[1].quota: is about cached"),
        ("rules: [{bucket: a, keep: Never, staleIfError: 1h}]", "keep Never caches none"),
        ("rules: [{bucket: a, keep: Never, revalidateAfter: 1h}]", "keep Never caches none"),
        ("rules: [{bucket: a, revalidateAfter: Never, staleIfError: 1h}]", "nothing is ever stale"),
        ("rules: [{bucket: a, suffix: .jpg, listings: 1m}]", "a rule with no suffix"),
        ("rules: [{bucket: _hf}]", "no bucket can be named _hf"),
        ("preload: [{prefix: a}]", "preload[0]: needs a bucket or a repository"),
        ("preload: [{repository: acme/bert}]", "needs a hub"),
        ("preload: [{bucket: a, revision: main}]", "preload[0].revision: is about a repository"),
        ("zones: Apart", "expected `Shared` or `Separate`"),
        ("coherence: Eventual", "expected one of `Invalidate`"),
        ("repartition: Fixed, placement: Hscc", "placement Hscc has none"),
        ("coherence: SingleCopy, placement: NChance", "SingleCopy forbids"),
        ("tuning: {leaseTerm: 99ms}", "use 100ms to 1m"),
        ("tuning: {syncInterval: 1M}", "not a duration"),
        ("tuning: {syncInterval: 18446744073709551615s500ms500ms}", "not a duration"),
        ("sidecar: {ports: {s3: 17401}}", "must differ"),
        ("sidecar: {resources: {limits: {memory: 256Mi}}}", "can use 346Mi"),
    ];
    let additions = additions.map(|(fields, expected)| (format!("origin: {{}}, {fields}"), expected));
    for (spec, expected) in
        whole_specs.map(|(spec, expected)| (spec.to_owned(), expected)).into_iter().chain(additions)
    {
        let error = with_spec(&spec).expect_err(&spec).0;
        assert!(error.contains(expected) && !error.contains("hunter2"), "{spec}: {error}");
    }
}

#[test]
fn a_hub_stands_alone_or_beside_an_origin() {
    let alone = with_spec(
        "huggingFace: {endpoint: 'https://mirror/hf/', repositories: [acme/*, gpt2]},
        preload: [{repository: gpt2}, {repository: datasets/acme/texts, revision: refs/pr/1, prefix: en/}]",
    )
    .unwrap();
    assert!(alone.origin.is_none() && !alone.origin.allows_bucket("training"));
    assert_eq!(alone.hugging_face.as_ref().unwrap().endpoint(), "https://mirror/hf");
    assert_eq!(CacheSpec::from_json(&serde_json::json!(alone)).unwrap(), alone, "as a view carries it");

    let both = with_spec("origin: {revalidateAfter: 5s}, huggingFace: {revalidateAfter: 1m}").unwrap();
    assert!(!both.origin.is_none());
    for (path, period, stale) in [
        ("lake/a".into(), Duration::from_secs(5), None),
        (format!("{HUB_AGEING}a"), Duration::from_secs(60), Some(Duration::MAX)),
        (format!("{HUB_FIXED}a"), Duration::MAX, Some(Duration::MAX)),
    ] {
        assert_eq!(
            (both.revalidate_after_for(&path), both.stale_if_error_for(&path)),
            (period, stale),
            "{path}"
        );
    }
}

#[test]
fn the_first_rule_that_matches_applies_and_origin_fills_its_gaps() {
    let spec = with_spec(
        "origin: {revalidateAfter: 5s}, rules: [
            {bucket: lake, prefix: events/, suffix: .parquet, revalidateAfter: Never},
            {bucket: lake, prefix: events/log/},
            {bucket: lake, prefix: events/, revalidateAfter: 1s, listings: 1m}]",
    )
    .unwrap();
    for (path, index, period) in [
        ("lake/events/log/a.parquet", Some(0), Duration::MAX),
        ("lake/events/log/a.json", Some(1), Duration::from_secs(5)),
        ("lake/events/a.PARQUET", Some(2), Duration::from_secs(1)),
        ("lake/events", None, Duration::from_secs(5)),
        ("lakes/events/a.parquet", None, Duration::from_secs(5)),
    ] {
        assert_eq!((spec.rule_index(path), spec.revalidate_after_for(path)), (index, period), "{path}");
    }
    let listed = |prefix| spec.rule_for_listing("lake", prefix).map(Rule::name);
    assert_eq!(listed("events/a.parquet").as_deref(), Some("lake/events/"));
    assert_eq!(listed("events/log/").as_deref(), Some("lake/events/log/"));
    assert_eq!((listed("event"), spec.warnings()), (None, vec![]));
}

#[test]
fn rules_are_limited_and_those_that_cannot_match_get_a_warning() {
    let many = |count| with_spec(&format!("origin: {{}}, rules: [{}]", "{bucket: a},".repeat(count)));
    assert_eq!(many(64).unwrap().warnings().len(), 63);
    assert!(many(65).unwrap_err().0.contains("spec.rules: has 65 entries, and the limit is 64"));
    let rules = "{bucket: a, prefix: x/, suffix: .gz}, {bucket: a, prefix: x/y/, suffix: .tar.gz}, \
        {bucket: a, prefix: x/y/}, {bucket: b, prefix: x/y/}, {bucket: b, suffix: '*.gz'}";
    let warnings = with_spec(&format!("origin: {{}}, rules: [{rules}]")).unwrap().warnings();
    let [hidden, starred] = &warnings[..] else { panic!("{warnings:?}") };
    assert!(hidden.starts_with("spec.rules[1]: never applies, since rules[0]"), "{hidden}");
    assert!(starred.starts_with("spec.rules[4]: a prefix or suffix is plain text"), "{starred}");
}

#[test]
fn a_quota_of_under_ten_blocks_gets_a_warning() {
    let rules = "{bucket: a, quota: 9Mi}, {bucket: b, quota: 10Mi}";
    let warnings = with_spec(&format!("origin: {{}}, rules: [{rules}]")).unwrap().warnings();
    let [small] = &warnings[..] else { panic!("{warnings:?}") };
    assert!(small.starts_with("spec.rules[0].quota: is under 10 blocks (10Mi)"), "{small}");
}

#[test]
fn every_coherence_repartition_and_fault_tolerance_combine() {
    for coherence in Coherence::ALL {
        for repartition in Repartition::ALL {
            for level in FaultTolerance::ALL {
                let levels =
                    format!("coherence: {coherence}, repartition: {repartition}, faultTolerance: {level}");
                let spec = with_spec(&format!("origin: {{}}, {levels}")).unwrap();
                assert_eq!(
                    (spec.coherence, spec.repartition(), spec.fault_tolerance),
                    (coherence, repartition, level)
                );
            }
        }
    }
}

#[test]
fn quantities_are_exact_and_print_as_they_parse() {
    for (text, bytes) in [("512M", 512_000_000), ("1.5Ki", 1536), ("1e3", 1000), (".1Ki", 103), ("0", 0)] {
        assert_eq!(text.parse(), Ok(Quantity(bytes)), "{text}");
        assert_eq!(Quantity(bytes).to_string().parse(), Ok(Quantity(bytes)));
    }
    assert_eq!(Quantity(512_000_000).to_string(), "512M");
    for text in ["", "Mi", "-1Mi", "1.2.3", "16Ei", "1e99", "1,5Gi", "1 Gi"] {
        assert!(text.parse::<Quantity>().is_err(), "{text}");
    }
}
