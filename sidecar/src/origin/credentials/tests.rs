//! Each source of keys, against a mock on loopback.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use coopcache_mesh::spec::{CredentialSource, Credentials};
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::{ASK_AGAIN_AFTER, CredentialsCache, sources};
use crate::origin::Settings;
use crate::origin::mock::{Mock, answer};
use crate::origin::transport::Transport;

const HOUR: Duration = Duration::from_secs(3600);

fn credentials(spec: Credentials, variables: &[(&str, &str)]) -> Arc<CredentialsCache> {
    let settings =
        variables.iter().fold(Settings::default(), |settings, (name, value)| settings.with(name, value));
    let settings = Arc::new(settings);
    CredentialsCache::new(&spec, "us-east-1", settings.clone(), Arc::new(Transport::new(settings)))
}

fn from(source: CredentialSource) -> Credentials {
    Credentials { source: Some(source), secret_name: None }
}

/// The access key, the secret and the token, in one string.
async fn keys(credentials: &Arc<CredentialsCache>) -> Result<String, String> {
    let keys = credentials.keys().await?.expect("keys");
    Ok([keys.access_key_id(), keys.secret_access_key(), keys.session_token().unwrap_or("-")].join(" "))
}

async fn skip(time: Duration) {
    tokio::time::pause();
    tokio::time::advance(time).await;
    tokio::time::resume();
}

fn in_an_hour() -> String {
    (OffsetDateTime::now_utc() + HOUR).format(&Rfc3339).unwrap()
}

fn issued(access_key: &str) -> String {
    let keys = serde_json::json!({"AccessKeyId": access_key, "SecretAccessKey": "s", "Token": "t", "Expiration": in_an_hour()});
    answer(200, "", &keys.to_string())
}

#[tokio::test]
async fn a_secret_may_arrive_late_change_and_vanish() {
    let folder = tempfile::tempdir().unwrap();
    let spec = Credentials { secret_name: Some("s3-keys".into()), source: None };
    let credentials = credentials(spec, &[("COOPCACHE_CREDENTIALS_DIR", folder.path().to_str().unwrap())]);
    assert!(keys(&credentials).await.unwrap_err().contains("create the Secret \"s3-keys\""));
    for secret in ["first", "second"] {
        fs::write(folder.path().join("AWS_ACCESS_KEY_ID"), "\u{feff}a\r\n").unwrap();
        fs::write(folder.path().join("AWS_SECRET_ACCESS_KEY"), secret).unwrap();
        skip(ASK_AGAIN_AFTER).await;
        assert_eq!(keys(&credentials).await.unwrap(), format!("a {secret} -"));
    }
    folder.close().unwrap();
    skip(ASK_AGAIN_AFTER).await;
    assert_eq!(keys(&credentials).await.unwrap(), "a second -");
}

#[tokio::test]
async fn a_web_identity_is_exchanged_at_sts() {
    let xml = format!(
        "<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>\
         <SessionToken>t</SessionToken><SecretAccessKey>s</SecretAccessKey><Expiration>{}</Expiration>\
         <AccessKeyId>a</AccessKeyId></Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>",
        in_an_hour()
    );
    let denied = answer(403, "", "<ErrorResponse><Error><Code>AccessDenied</Code></Error></ErrorResponse>");
    let sts = Mock::answering(&[denied, answer(200, "", &xml)]).await;
    let token = tempfile::NamedTempFile::new().unwrap();
    fs::write(&token, "a.b+c").unwrap();
    let variables = [
        ("AWS_ENDPOINT_URL_STS", sts.url.as_str()),
        ("AWS_ROLE_ARN", "arn:role"),
        ("AWS_WEB_IDENTITY_TOKEN_FILE", token.path().to_str().unwrap()),
    ];
    let credentials = credentials(Credentials::default(), &variables);
    assert!(
        keys(&credentials)
            .await
            .unwrap_err()
            .ends_with("cannot assume arn:role: it answered 403 Forbidden (AccessDenied)")
    );
    skip(ASK_AGAIN_AFTER).await;
    assert_eq!(keys(&credentials).await.unwrap(), "a s t");
    assert!(
        sts.requests()[1].ends_with("RoleArn=arn%3Arole&RoleSessionName=coopcache&WebIdentityToken=a.b%2Bc")
    );
}

#[tokio::test]
async fn pod_identity_keys_are_renewed_early_and_outlast_an_outage_of_the_agent() {
    let agent = Mock::answering(&[issued("old"), answer(500, "", ""), issued("new")]).await;
    let token = tempfile::NamedTempFile::new().unwrap();
    let variables = [
        ("AWS_CONTAINER_CREDENTIALS_FULL_URI", agent.url.as_str()),
        ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", token.path().to_str().unwrap()),
    ];
    let credentials = credentials(Credentials::default(), &variables);
    let mut seen = Vec::new();
    for (minutes, rotated) in [(0, "one"), (45, "two"), (6, "three"), (1, "four"), (1, "five")] {
        fs::write(&token, rotated).unwrap();
        skip(Duration::from_secs(minutes * 60)).await;
        let keys = keys(&credentials).await.unwrap();
        drop(credentials.loading.lock().await);
        seen.push(format!("{keys} after {}", agent.requests().len()));
    }
    assert_eq!(
        seen,
        ["old s t after 1", "old s t after 1", "old s t after 2", "old s t after 3", "new s t after 3"]
    );
    assert!(agent.requests()[2].contains("authorization: four\r\n"));
}

#[test]
fn a_token_is_never_sent_in_the_clear_to_a_stranger() {
    let may = |url: &str| sources::may_be_sent_a_token(&url.parse().unwrap());
    assert!(may("http://[::1]:80/") && may("https://agent.example/") && !may("http://agent.example/"));
}

#[tokio::test]
async fn instance_metadata_is_asked_only_when_the_spec_names_it() {
    let service =
        Mock::answering(&[answer(200, "", "session"), answer(200, "", "node-role\n"), issued("a")]).await;
    let variables = [("AWS_EC2_METADATA_SERVICE_ENDPOINT", service.url.as_str())];
    assert!(
        keys(&credentials(Credentials::default(), &variables))
            .await
            .unwrap_err()
            .contains("set AWS_ACCESS_KEY_ID")
    );
    assert_eq!(credentials(from(CredentialSource::Anonymous), &variables).keys().await, Ok(None));
    let disabled = [variables[0], ("AWS_EC2_METADATA_DISABLED", "true")];
    assert!(keys(&credentials(from(CredentialSource::InstanceMetadata), &disabled)).await.is_err());
    assert!(service.requests().is_empty());

    assert_eq!(
        keys(&credentials(from(CredentialSource::InstanceMetadata), &variables)).await.unwrap(),
        "a s t"
    );
    let last = service.requests().pop().unwrap();
    assert!(last.starts_with("GET /latest/meta-data/iam/security-credentials/node-role "));
    assert!(last.contains("x-aws-ec2-metadata-token: session\r\n"));
}
