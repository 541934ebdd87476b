//! The names of AWS's own hosts, as its SDKs work them out.

use anyhow::ensure;

use super::settings::Settings;

/// For each partition but the usual one: how its regions start, its domain, and its dual-stack domain.
const PARTITIONS: [(&str, &str, &str); 6] = [
    ("cn-", "amazonaws.com.cn", "api.amazonwebservices.com.cn"),
    ("eusc-", "amazonaws.eu", "api.amazonwebservices.eu"),
    ("us-iso-", "c2s.ic.gov", "api.aws.ic.gov"),
    ("us-isob-", "sc2s.sgov.gov", "api.aws.scloud"),
    ("us-isof-", "csp.hci.ic.gov", "api.aws.hci.ic.gov"),
    ("eu-isoe-", "cloud.adc-e.uk", "api.cloud-aws.adc-e.uk"),
];

/// Endings that AWS reserves for names that need hosts and signatures of their own.
const SPECIAL_BUCKETS: [(&str, &str); 4] = [
    ("--x-s3", "an S3 Express directory bucket, which needs session keys"),
    ("--xa-s3", "an access point of an S3 Express directory bucket, which needs session keys"),
    ("--op-s3", "an access point on Outposts, which has a host of its own"),
    (".mrap", "a multi-region access point, which needs Signature Version 4A"),
];

/// Which of a region's hosts are wanted.
#[derive(Clone, Copy)]
pub(super) struct Hosts {
    fips: bool,
    dual_stack: bool,
}

impl Hosts {
    pub fn new(settings: &Settings) -> Self {
        Self {
            fips: settings.is_on("AWS_USE_FIPS_ENDPOINT"),
            dual_stack: settings.is_on("AWS_USE_DUALSTACK_ENDPOINT"),
        }
    }

    pub fn check(self, region: &str) -> anyhow::Result<()> {
        ensure!(
            !(self.fips && region.starts_with("cn-")),
            "{region} has no FIPS hosts; unset AWS_USE_FIPS_ENDPOINT"
        );
        Ok(())
    }

    /// S3 had IPv6 before the dual-stack domains existed, so it has a label for it instead.
    pub fn s3(self, region: &str) -> String {
        let service = if self.fips { "s3-fips" } else { "s3" };
        let stack = if self.dual_stack { ".dualstack" } else { "" };
        format!("{service}{stack}.{region}.{}", domains(region).0)
    }

    pub fn sts(self, region: &str) -> String {
        let is_fips_anyway = region.starts_with("us-gov-") && !self.dual_stack;
        let service = if self.fips && !is_fips_anyway { "sts-fips" } else { "sts" };
        let (plain, dual_stack) = domains(region);
        format!("{service}.{region}.{}", if self.dual_stack { dual_stack } else { plain })
    }
}

fn domains(region: &str) -> (&'static str, &'static str) {
    let partition = PARTITIONS.iter().find(|(start, ..)| region.starts_with(start));
    partition.map_or(("amazonaws.com", "api.aws"), |&(_, plain, dual_stack)| (plain, dual_stack))
}

/// What `bucket` is, if AWS would take it for something other than a general purpose bucket.
pub(super) fn special_kind(bucket: &str) -> Option<&'static str> {
    if bucket.starts_with("arn:") {
        return Some("an ARN; name an access point by its alias, which ends in -s3alias");
    }
    SPECIAL_BUCKETS.iter().find(|(end, _)| bucket.ends_with(end)).map(|&(_, kind)| kind)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_follow_the_partition_and_the_settings() {
        for (region, fips, dual_stack, s3, sts) in [
            ("eu-west-1", "", "false", "s3.eu-west-1.amazonaws.com", "sts.eu-west-1.amazonaws.com"),
            ("us-east-2", "true", "", "s3-fips.us-east-2.amazonaws.com", "sts-fips.us-east-2.amazonaws.com"),
            ("us-east-2", "", "True", "s3.dualstack.us-east-2.amazonaws.com", "sts.us-east-2.api.aws"),
            (
                "us-east-2",
                "true",
                "true",
                "s3-fips.dualstack.us-east-2.amazonaws.com",
                "sts-fips.us-east-2.api.aws",
            ),
            (
                "us-gov-west-1",
                "true",
                "",
                "s3-fips.us-gov-west-1.amazonaws.com",
                "sts.us-gov-west-1.amazonaws.com",
            ),
            ("cn-north-1", "", "", "s3.cn-north-1.amazonaws.com.cn", "sts.cn-north-1.amazonaws.com.cn"),
            ("eusc-de-east-1", "", "", "s3.eusc-de-east-1.amazonaws.eu", "sts.eusc-de-east-1.amazonaws.eu"),
            ("us-isob-east-1", "", "", "s3.us-isob-east-1.sc2s.sgov.gov", "sts.us-isob-east-1.sc2s.sgov.gov"),
        ] {
            let settings = Settings::default().with("AWS_USE_FIPS_ENDPOINT", fips);
            let hosts = Hosts::new(&settings.with("AWS_USE_DUALSTACK_ENDPOINT", dual_stack));
            assert_eq!([hosts.s3(region), hosts.sts(region)], [s3, sts]);
        }
    }
}
