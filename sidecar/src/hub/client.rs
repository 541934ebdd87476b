//! Sends requests to the hub and its storage.
//!
//! The token goes to the hub's own host alone. A URL may be signed, so only its host is ever shown.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use coopcache_mesh::spec::HuggingFace;
use http::header::{ACCEPT_ENCODING, AUTHORIZATION, CONTENT_TYPE, LOCATION, RETRY_AFTER, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::counters::Counters;
use super::failure::Failure;
use super::route::Route;
use crate::origin::{Lane, Payload, Settings, Transport};

pub const MAX_REDIRECTS: u32 = 5;
/// The longest wait for the head of an answer, and then for each piece of its body.
pub const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);
/// For a 429 that names no time.
const DEFAULT_RETRY_AFTER: Duration = Duration::from_secs(1);
const TOKEN: &str = "HF_TOKEN";
pub const INVALID_TOKEN: &str = "Invalid credentials in Authorization header";
/// What the hub's redirects say about a file, and the answer that they end in does not.
const ON_REDIRECTS: [&str; 6] =
    ["link", "x-linked-etag", "x-linked-size", "x-repo-commit", "x-xet-hash", "x-xet-refresh-route"];

/// A request, and where its redirects have led.
pub struct Call {
    pub method: Method,
    pub url: Uri,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub lane: Lane,
}

impl Call {
    pub fn new(method: Method, url: &str) -> Result<Self, Failure> {
        let url = url.parse().map_err(|_| Failure::bad_request("the URL is not valid"))?;
        let agent = HeaderValue::from_static(concat!("coopcache/", env!("CARGO_PKG_VERSION")));
        let headers = [(USER_AGENT, agent), (ACCEPT_ENCODING, HeaderValue::from_static("identity"))];
        Ok(Self {
            method,
            url,
            headers: headers.into_iter().collect(),
            body: Bytes::new(),
            lane: Lane::Cache,
        })
    }

    /// A route that has a form is posted.
    pub fn to_hub(method: Method, hub: &HuggingFace, route: &Route) -> Result<Self, Failure> {
        route.check_allowed(hub)?;
        let mut call = Self::new(method, &[hub.endpoint(), &route.target()].concat())?;
        if let Some(form) = &route.form {
            (call.method, call.body) = (Method::POST, form.clone().into());
            call.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
        }
        Ok(call)
    }
}

/// Each has a rate limit of its own, and may fail alone.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Service {
    Api,
    /// The hub's `resolve` routes.
    Files,
    Storage,
}

impl Service {
    fn of_path(path: &str) -> Self {
        if path.starts_with("/api/") && !path.starts_with("/api/resolve-cache/") {
            Self::Api
        } else {
            Self::Files
        }
    }
}

/// How a service has been answering.
#[derive(Default)]
struct Health {
    error: Option<String>,
    /// It has asked for no requests until then.
    throttled: Option<(Instant, Failure)>,
}

pub struct HubClient {
    settings: Arc<Settings>,
    transport: Transport,
    health: [Mutex<Health>; 3],
    counters: Arc<Counters>,
}

impl HubClient {
    pub fn new(settings: Settings, counters: Arc<Counters>) -> Self {
        let settings = Arc::new(settings);
        let transport = Transport::new(settings.clone());
        Self { settings, transport, health: Default::default(), counters }
    }

    /// Sends `call`, and follows redirects. A HEAD ends early, at a redirect that describes the file. Either
    /// way `call.url` is left as the place of the bytes.
    pub async fn send(&self, hub: &HuggingFace, call: &mut Call) -> Result<Response<Incoming>, Failure> {
        let endpoint: Uri = hub.endpoint().parse().map_err(|_| Failure::no_hub())?;
        let mut earlier = HeaderMap::new();
        for _ in 0..=MAX_REDIRECTS {
            let service = path_at(&endpoint, &call.url).map_or(Service::Storage, Service::of_path);
            let mut response = self.send_once(call, service).await?;
            response.headers_mut().extend(std::mem::take(&mut earlier));
            let is_redirect = matches!(response.status().as_u16(), 301..=303 | 307 | 308);
            let Some(location) = response.headers().get(LOCATION).filter(|_| is_redirect) else {
                return Ok(response);
            };
            call.url = redirect(&call.url, location, &endpoint, hub)?;
            let headers = response.headers();
            if call.method == Method::HEAD
                && ["x-linked-etag", "x-linked-size"].iter().all(|&name| headers.contains_key(name))
            {
                return Ok(response);
            }
            earlier = only(headers, |name| ON_REDIRECTS.contains(&name));
        }
        Err(Failure::bad_gateway(format!("the hub redirected more than {MAX_REDIRECTS} times")))
    }

    async fn send_once(&self, call: &Call, service: Service) -> Result<Response<Incoming>, Failure> {
        let (health, is_hub) = (self.health(service), service != Service::Storage);
        let (sent, who) = match is_hub {
            true => (&self.counters.hub, "the hub"),
            false => (&self.counters.storage, "the hub's storage"),
        };
        if let Some((until, failure)) = health.lock().throttled.clone().filter(|it| Instant::now() < it.0) {
            return Err(failure.with_wait(until - Instant::now()));
        }
        let mut request = Request::new(Payload::Whole(call.body.clone()));
        (*request.method_mut(), *request.uri_mut()) = (call.method.clone(), call.url.clone());
        *request.headers_mut() = call.headers.clone();
        if is_hub {
            request.headers_mut().extend(self.token().ok().flatten().map(|token| (AUTHORIZATION, token)));
        }
        sent.bump();
        let who = format!("{who} at {}", call.url.authority().map_or("", |it| it.as_str()));
        let answered = timeout(TIMEOUT, self.transport.send(call.lane, request)).await;
        let failure = match answered {
            Err(_) => Failure::new(StatusCode::GATEWAY_TIMEOUT, format!("{who} is silent after {TIMEOUT:?}")),
            Ok(Err(error)) => Failure::bad_gateway(format!("{who} cannot be reached: {error}")),
            Ok(Ok(response)) => {
                let (status, headers) = (response.status(), response.headers());
                tracing::debug!(
                    who,
                    method = call.method.as_str(),
                    status = status.as_u16(),
                    "asked the hub"
                );
                let code = headers.get("x-error-code").and_then(|code| code.to_str().ok()).map(String::from);
                let failure = Failure { code, ..Failure::new(status, format!("{who} answered {status}")) };
                if !failure.is_outage() {
                    let is_rejected = headers.get("x-error-message").is_some_and(|it| it == INVALID_TOKEN);
                    let advice =
                        || format!("{who} rejects the token: check spec.huggingFace.tokenSecretName");
                    health.lock().error = is_rejected.then(advice);
                    return Ok(response);
                }
                retry_after(status, headers).into_iter().fold(failure, Failure::with_wait)
            }
        };
        if failure.retry_after.is_some() { &self.counters.throttled } else { &self.counters.failed }.bump();
        health.lock().note(&failure);
        Err(failure)
    }

    fn health(&self, service: Service) -> &Mutex<Health> {
        &self.health[service as usize]
    }

    fn health_for(&self, route: &Route) -> &Mutex<Health> {
        self.health(Service::of_path(&route.target()))
    }

    /// Another member has had this from the hub, whose limits are for all that share the token.
    pub fn note_failure(&self, route: &Route, failure: &Failure) {
        if failure.retry_after.is_some() {
            self.health_for(route).lock().note(failure);
        }
    }

    /// The hub has kept a reader waiting, although it may yet answer.
    pub fn note_slow(&self, route: &Route) {
        self.health_for(route).lock().error.get_or_insert_with(|| "the hub is slow to answer".into());
    }

    pub fn is_failing(&self, route: &Route) -> bool {
        self.health_for(route).lock().error.is_some()
    }

    pub fn last_error(&self, hub: &HuggingFace) -> Option<String> {
        let is_mounted = self.settings.get("COOPCACHE_HF_TOKEN_DIR").is_some();
        match (self.token(), &hub.token_secret_name) {
            (Err(why), _) => Some(why.into()),
            (Ok(None), Some(name)) if is_mounted => {
                Some(format!("the hub's token is missing: create the Secret {name:?}, with the key {TOKEN}"))
            }
            _ => self.health.iter().find_map(|health| health.lock().error.clone()),
        }
    }

    /// Only the API has a URL to try. The others' errors are forgotten if that answers.
    pub async fn probe(&self, hub: &HuggingFace) {
        let is_failing = self.health.iter().any(|health| health.lock().error.is_some());
        if let (true, Ok(call)) =
            (is_failing, Call::new(Method::GET, &format!("{}/api/whoami-v2", hub.endpoint())))
            && self.send_once(&call, Service::Api).await.is_ok()
        {
            for mut health in [Service::Files, Service::Storage].map(|service| self.health(service).lock()) {
                if health.throttled.as_ref().is_none_or(|(until, _)| *until <= Instant::now()) {
                    health.error = None;
                }
            }
        }
    }

    /// Read each time, since a mounted Secret may arrive or change at any moment.
    fn token(&self) -> Result<Option<HeaderValue>, &'static str> {
        let text = match self.settings.get("COOPCACHE_HF_TOKEN_DIR") {
            Some(folder) => std::fs::read(Path::new(folder).join(TOKEN)).unwrap_or_default(),
            None => self.settings.get(TOKEN).unwrap_or_default().into(),
        };
        let token = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text).trim_ascii();
        if token.is_empty() {
            return Ok(None);
        }
        let value = HeaderValue::from_bytes(&[b"Bearer ", token].concat()).ok();
        let mut value = value
            .filter(|_| token.iter().all(u8::is_ascii_graphic))
            .ok_or("the hub's token is not one word of ASCII: save it again, as UTF-8")?;
        value.set_sensitive(true);
        Ok(Some(value))
    }
}

impl Health {
    fn note(&mut self, failure: &Failure) {
        self.error = Some(failure.message.clone());
        if let Some(wait) = failure.retry_after.map(Duration::from_secs) {
            self.throttled = Some((Instant::now() + wait.min(MAX_RETRY_AFTER), failure.clone()));
        }
    }
}

pub fn only(headers: &HeaderMap, is_kept: impl Fn(&str) -> bool) -> HeaderMap {
    let kept = headers.iter().filter(|(name, _)| is_kept(name.as_str()));
    kept.map(|(name, value)| (name.clone(), value.clone())).collect()
}

/// The next bytes of a body, or `None` at its end.
pub async fn receive(body: &mut Incoming) -> Result<Option<Bytes>, Failure> {
    loop {
        match timeout(TIMEOUT, body.frame()).await {
            Err(_) => return Err(Failure::bad_gateway(format!("the hub's answer paused for {TIMEOUT:?}"))),
            Ok(Some(Err(error))) => {
                return Err(Failure::bad_gateway(format!("the hub's answer broke off: {error}")));
            }
            Ok(None) => return Ok(None),
            Ok(Some(Ok(frame))) => {
                if let Ok(data) = frame.into_data() {
                    return Ok(Some(data));
                }
            }
        }
    }
}

/// From `Retry-After`, or else from the hub's own `RateLimit: "api";r=0;t=55`.
fn retry_after(status: StatusCode, headers: &HeaderMap) -> Option<Duration> {
    let text = |name| headers.get(name)?.to_str().ok();
    let seconds = |text: &str| text.trim().parse().ok().map(Duration::from_secs);
    let date = |text| httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    let stated = text(RETRY_AFTER.as_str()).and_then(|text| seconds(text).or_else(|| date(text)));
    let reset = || text("ratelimit")?.split(';').find_map(|part| seconds(part.trim().strip_prefix("t=")?));
    let implied =
        || (status == StatusCode::TOO_MANY_REQUESTS).then(|| reset().unwrap_or(DEFAULT_RETRY_AFTER));
    stated.or_else(implied).map(|wait| wait.min(MAX_RETRY_AFTER))
}

fn is_same_origin(one: &Uri, other: &Uri) -> bool {
    let origin = |url: &Uri| {
        let is_tls = url.scheme_str() == Some("https");
        (
            is_tls,
            url.host().map(str::to_ascii_lowercase),
            url.port_u16().unwrap_or(if is_tls { 443 } else { 80 }),
        )
    };
    origin(one) == origin(other)
}

/// What follows the endpoint in `url`, if that is on the hub's own host.
fn path_at<'a>(endpoint: &Uri, url: &'a Uri) -> Option<&'a str> {
    let path = url.path().strip_prefix(endpoint.path().trim_end_matches('/')).unwrap_or(url.path());
    is_same_origin(url, endpoint).then_some(path)
}

/// Where a redirect leads, if it may be followed.
fn redirect(from: &Uri, location: &HeaderValue, endpoint: &Uri, hub: &HuggingFace) -> Result<Uri, Failure> {
    let refused = |why: &str| Failure::bad_gateway(format!("a redirect of the hub's {why}"));
    let to = location.to_str().ok().and_then(|location| resolve(from, location));
    let to = to.ok_or_else(|| refused("has no http or https URL"))?;
    if from.scheme_str() == Some("https") && to.scheme_str() != Some("https") {
        return Err(refused("leads from HTTPS to HTTP"));
    }
    if !is_same_origin(from, endpoint) && !is_same_origin(from, &to) {
        return Err(refused("storage leads to a host that the hub did not name"));
    }
    if let Some(path) = path_at(endpoint, &to).filter(|_| hub.repositories.is_some()) {
        Route::parse(path, "")?.check_redirect(hub)?;
    }
    Ok(to)
}

fn resolve(from: &Uri, location: &str) -> Option<Uri> {
    let (scheme, authority) = (from.scheme_str()?, from.authority()?);
    let has_scheme = location.split(['/', '?']).next().is_some_and(|first| first.contains(':'));
    let url = match location {
        _ if has_scheme => location.to_owned(),
        _ if location.starts_with("//") => format!("{scheme}:{location}"),
        _ if location.starts_with('/') => format!("{scheme}://{authority}{location}"),
        _ => format!("{scheme}://{authority}{}/{location}", from.path().rsplit_once('/')?.0),
    };
    let url: Uri = url.parse().ok()?;
    let has_user = url.authority()?.as_str().contains('@');
    (matches!(url.scheme_str(), Some("http" | "https")) && !has_user).then_some(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redirect_is_followed_only_where_the_hub_may_send_it() {
        let hub = HuggingFace { repositories: Some(vec!["acme/*".into()]), ..HuggingFace::default() };
        let endpoint = Uri::from_static("https://hub.test");
        for (from, location, expected) in [
            (
                "https://hub.test/a/b",
                "/acme/x/resolve/main/f",
                Some("https://hub.test/acme/x/resolve/main/f"),
            ),
            ("https://hub.test/a/b", "c?d=e:f", Some("https://hub.test/a/c?d=e:f")),
            ("https://hub.test/a/b", "//cdn.test/c", Some("https://cdn.test/c")),
            ("https://cdn.test/c", "/d", Some("https://cdn.test/d")),
            ("https://hub.test/a/b", "http://cdn.test/c", None),
            ("https://hub.test/a/b", "http://hub.test/c", None),
            ("https://hub.test/a/b", "ftp://cdn.test/c", None),
            ("https://hub.test/a/b", "https://hub.test@cdn.test/c", None),
            ("https://hub.test/a/b", "/other/x/resolve/main/f", None),
            ("https://hub.test/a/b", "/other/x/raw/main/f", None),
            ("https://cdn.test/c", "https://elsewhere.test/d", None),
            ("https://cdn.test/c", "https://hub.test/acme/x", None),
        ] {
            let to = redirect(&Uri::from_static(from), &HeaderValue::from_static(location), &endpoint, &hub);
            assert_eq!(to.ok().map(|to| to.to_string()).as_deref(), expected, "{location}");
        }
    }

    #[test]
    fn the_hubs_own_host_is_its_scheme_name_and_port() {
        let is_hub = |url| is_same_origin(&Uri::from_static(url), &Uri::from_static("https://hub.test"));
        assert!(is_hub("https://HUB.test:443/a"));
        assert!(
            !["http://hub.test:443", "https://hub.test:8443", "https://cdn.hub.test"].into_iter().any(is_hub)
        );
    }

    #[test]
    fn a_wait_is_read_in_each_form_and_is_bounded() {
        for (status, name, value, expected) in [
            (503, "retry-after", "7", Some(7)),
            (429, "retry-after", "Fri, 31 Dec 9999 23:59:59 GMT", Some(3600)),
            (429, "ratelimit", "\"api\";r=0;t=55", Some(55)),
            (429, "retry-after", "soon", Some(1)),
            (500, "ratelimit", "\"api\";r=9;t=55", None),
        ] {
            let headers = HeaderMap::from_iter([(name.parse().unwrap(), HeaderValue::from_static(value))]);
            let wait = retry_after(StatusCode::from_u16(status).unwrap(), &headers);
            assert_eq!(wait.map(|wait| wait.as_secs()), expected, "{value}");
        }
    }

    #[test]
    fn a_token_reads_the_same_however_it_was_saved() {
        let folder = tempfile::tempdir().unwrap();
        let settings = Settings::default().with("COOPCACHE_HF_TOKEN_DIR", folder.path().to_str().unwrap());
        let client = HubClient::new(settings, Arc::default());
        let hub = HuggingFace { token_secret_name: Some("hf".into()), ..HuggingFace::default() };
        assert!(client.last_error(&hub).unwrap().contains("create the Secret \"hf\""));
        std::fs::write(folder.path().join(TOKEN), "\u{feff}hf_abc\r\n").unwrap();
        assert_eq!(
            (client.token().unwrap().unwrap(), client.last_error(&hub)),
            ("Bearer hf_abc".parse().unwrap(), None)
        );
        std::fs::write(folder.path().join(TOKEN), b"\xff\xfeh\0f\0").unwrap();
        assert!(client.last_error(&hub).unwrap().contains("as UTF-8"));
    }
}
