//! Where keys come from. The instance metadata service is asked only when the spec names it.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use aws_credential_types::Credentials;
use bytes::Bytes;
use coopcache_mesh::spec::{self, CredentialSource};
use http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE};
use http::request::Builder;
use http::{Request, Uri};
use http_body_util::{BodyExt, Limited};
use serde::Deserialize;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use crate::origin::aws::Hosts;
use crate::origin::endpoint::push_parameter;
use crate::origin::rejection::ErrorResponse;
use crate::origin::settings::Settings;
use crate::origin::transport::{Lane, Payload, Transport};

const ACCESS_KEY: &str = "AWS_ACCESS_KEY_ID";
const SECRET_KEY: &str = "AWS_SECRET_ACCESS_KEY";
const SESSION_TOKEN: &str = "AWS_SESSION_TOKEN";
const PROVIDER: &str = "coopcache";
const MAX_ANSWER: usize = 64 << 10;
/// The agents of ECS and of EKS Pod Identity, which may be asked without TLS.
const CONTAINER_AGENTS: [&str; 3] = ["169.254.170.2", "169.254.170.23", "[fd00:ec2::23]"];

/// Temporary keys, as STS, the container agents and the instance metadata service all spell them.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct TemporaryKeys {
    access_key_id: String,
    secret_access_key: String,
    #[serde(alias = "Token")]
    session_token: Option<String>,
    expiration: String,
}

impl TemporaryKeys {
    /// The parser's own message is dropped, since it may quote a secret.
    fn from_json(json: &str) -> Result<Self> {
        serde_json::from_str(json).ok().context("the answer holds no keys")
    }

    fn into_keys(self) -> Result<Credentials> {
        let expiry =
            OffsetDateTime::parse(&self.expiration, &Rfc3339).context("the keys have no readable expiry")?;
        Ok(Credentials::new(
            self.access_key_id,
            self.secret_access_key,
            self.session_token,
            Some(expiry.into()),
            PROVIDER,
        ))
    }
}

#[derive(Deserialize)]
struct StsAnswer {
    #[serde(rename = "AssumeRoleWithWebIdentityResult")]
    result: StsResult,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct StsResult {
    credentials: TemporaryKeys,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct StsError {
    error: ErrorResponse,
}

pub(super) struct Source {
    pub spec: spec::Credentials,
    pub region: String,
    pub settings: Arc<Settings>,
    pub transport: Arc<Transport>,
    /// For the node's own agents, which no proxy can reach and whose tokens none should see.
    pub local: Transport,
}

impl Source {
    pub async fn load(&self) -> Result<Option<Credentials>> {
        // Outside Kubernetes nothing mounts a Secret, and the same manifest uses the variables.
        if let (Some(secret), Some(folder)) =
            (&self.spec.secret_name, self.settings.get("COOPCACHE_CREDENTIALS_DIR"))
        {
            return from_folder(Path::new(folder)).map(Some).with_context(|| {
                format!("create the Secret {secret:?} in this namespace, with {ACCESS_KEY} and {SECRET_KEY}")
            });
        }
        match self.spec.source.unwrap_or_default() {
            CredentialSource::Anonymous => Ok(None),
            CredentialSource::Environment => self.environment().await.map(Some),
            CredentialSource::InstanceMetadata => {
                self.instance_metadata().await.context("the instance metadata service").map(Some)
            }
        }
    }

    async fn environment(&self) -> Result<Credentials> {
        let get = |name| self.settings.get(name);
        if let (Some(access_key), Some(secret_key)) = (get(ACCESS_KEY), get(SECRET_KEY)) {
            return Ok(Credentials::new(
                access_key,
                secret_key,
                get(SESSION_TOKEN).map(Into::into),
                None,
                PROVIDER,
            ));
        }
        if let (Some(role), Some(token_file)) = (get("AWS_ROLE_ARN"), get("AWS_WEB_IDENTITY_TOKEN_FILE")) {
            return self
                .web_identity(role, token_file)
                .await
                .with_context(|| format!("cannot assume {role}"));
        }
        let relative = get("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI");
        let relative = relative.map(|path| format!("http://{}{path}", CONTAINER_AGENTS[0]));
        match relative.as_deref().or(get("AWS_CONTAINER_CREDENTIALS_FULL_URI")) {
            Some(url) => self.container_agent(url).await.with_context(|| format!("the agent at {url}")),
            None => bail!(
                "set {ACCESS_KEY} and {SECRET_KEY}, name a Secret in spec.origin.credentials.secretName, \
                 or for a public bucket set spec.origin.credentials.source to Anonymous"
            ),
        }
    }

    /// IAM roles for service accounts.
    async fn web_identity(&self, role: &str, token_file: &str) -> Result<Credentials> {
        let mut form = String::new();
        for (name, value) in [
            ("Action", "AssumeRoleWithWebIdentity"),
            ("Version", "2011-06-15"),
            ("RoleArn", role),
            ("RoleSessionName", self.settings.get("AWS_ROLE_SESSION_NAME").unwrap_or(PROVIDER)),
            ("WebIdentityToken", &read(Path::new(token_file))?),
        ] {
            push_parameter(&mut form, name.as_bytes(), Some(value.as_bytes()));
        }
        let url = self
            .settings
            .get("AWS_ENDPOINT_URL_STS")
            .map_or_else(|| format!("https://{}", Hosts::new(&self.settings).sts(&self.region)), Into::into);
        let request = Request::post(url).header(CONTENT_TYPE, "application/x-www-form-urlencoded");
        let answer: Option<StsAnswer> =
            quick_xml::de::from_str(&call(&self.transport, request, form.into()).await?).ok();
        answer.context("the answer holds no keys")?.result.credentials.into_keys()
    }

    /// EKS Pod Identity, and ECS.
    async fn container_agent(&self, url: &str) -> Result<Credentials> {
        let uri: Uri = url.parse()?;
        ensure!(may_be_sent_a_token(&uri), "it must use HTTPS, loopback or the address of AWS's own agent");
        let token = match self.settings.get("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE") {
            Some(file) => Some(read(Path::new(file))?),
            None => self.settings.get("AWS_CONTAINER_AUTHORIZATION_TOKEN").map(Into::into),
        };
        let request =
            token.into_iter().fold(Request::get(uri), |request, token| request.header(AUTHORIZATION, token));
        TemporaryKeys::from_json(&call(&self.local, request, Bytes::new()).await?)?.into_keys()
    }

    /// Version 2 of the protocol, with a session token.
    async fn instance_metadata(&self) -> Result<Credentials> {
        ensure!(!self.settings.is_on("AWS_EC2_METADATA_DISABLED"), "AWS_EC2_METADATA_DISABLED forbids it");
        let service =
            self.settings.get("AWS_EC2_METADATA_SERVICE_ENDPOINT").unwrap_or("http://169.254.169.254");
        let service = service.trim_end_matches('/');
        let open = Request::put(format!("{service}/latest/api/token"))
            .header("x-aws-ec2-metadata-token-ttl-seconds", 60)
            .header(CONTENT_LENGTH, 0);
        let token = call(&self.local, open, Bytes::new()).await?;
        let get = |role: &str| {
            let url = format!("{service}/latest/meta-data/iam/security-credentials/{role}");
            call(
                &self.local,
                Request::get(url).header("x-aws-ec2-metadata-token", token.trim()),
                Bytes::new(),
            )
        };
        let roles = get("").await?;
        TemporaryKeys::from_json(&get(roles.lines().next().context("the node has no role")?).await?)?
            .into_keys()
    }
}

async fn call(transport: &Transport, request: Builder, body: Bytes) -> Result<String> {
    let (head, body) = transport.send(Lane::App, request.body(Payload::Whole(body))?).await?.into_parts();
    let body = Limited::new(body, MAX_ANSWER).collect().await.map_err(|error| anyhow!(error))?.to_bytes();
    let body = String::from_utf8_lossy(&body).into_owned();
    if !head.status.is_success() {
        let code = quick_xml::de::from_str(&body).map(|StsError { error }| format!(" ({})", error.code));
        bail!("it answered {}{}", head.status, code.unwrap_or_default());
    }
    Ok(body)
}

pub(super) fn may_be_sent_a_token(uri: &Uri) -> bool {
    let host = uri.host().unwrap_or_default();
    let loopback = host.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback());
    uri.scheme_str() == Some("https") || loopback || host == "localhost" || CONTAINER_AGENTS.contains(&host)
}

fn from_folder(folder: &Path) -> Result<Credentials> {
    // The kubelet swaps this link to change all the files at once. Following it first keeps an
    // old access key from being paired with a new secret.
    let folder = folder.join("..data").canonicalize().unwrap_or_else(|_| folder.to_owned());
    let token = read(&folder.join(SESSION_TOKEN)).ok();
    Ok(Credentials::new(
        read(&folder.join(ACCESS_KEY))?,
        read(&folder.join(SECRET_KEY))?,
        token,
        None,
        PROVIDER,
    ))
}

/// A file's text, without the line end or byte order mark that an editor adds.
fn read(file: &Path) -> Result<String> {
    let text = std::fs::read_to_string(file).with_context(|| format!("cannot read {}", file.display()))?;
    let text = text.trim_start_matches('\u{feff}').trim();
    ensure!(!text.is_empty(), "{} is empty", file.display());
    Ok(text.to_owned())
}
