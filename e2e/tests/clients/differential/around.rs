//! What lies around the body: the forms of a request, the bytes of headers, early and interim answers, and
//! when bytes arrive. These requests are written straight to a socket.

use std::time::{Duration, SystemTime};

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use coopcache::origin::{Outgoing, Payload};
use coopcache_e2e::{Origin, PATIENCE, Proxy, content};
use http::{HeaderMap, HeaderName, HeaderValue};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::operations::Request;
use super::{Route, Setting, Trial};

const MIB: usize = 1 << 20;
const EXPECT: (&str, &[u8]) = ("Expect", b"100-continue");

/// A request, spelled out. `BUCKET` in its line stands for the bucket, and `HOST` for the address.
#[derive(Clone, Copy)]
struct Spelled<'a> {
    line: &'a str,
    headers: &'a [(&'a str, &'a [u8])],
    body: &'a [u8],
}

async fn read_head(socket: &mut BufReader<TcpStream>) -> Vec<String> {
    let mut lines = Vec::new();
    loop {
        let mut line = Vec::new();
        timeout(PATIENCE, socket.read_until(b'\n', &mut line)).await.unwrap().unwrap();
        match line.trim_ascii_end() {
            [] => return lines,
            line => lines.push(line.escape_ascii().to_string()),
        }
    }
}

impl Trial {
    fn bucket(&self, route: Route) -> &str {
        if route == Route::Direct { &self.direct_bucket } else { &self.cached_bucket }
    }

    /// Sends a request's head, signed if it goes direct and is not a form.
    async fn begin(&self, route: Route, request: Spelled<'_>) -> BufReader<TcpStream> {
        let address =
            if route == Route::Direct { self.ring.origin.address } else { self.ring.members[0].s3.address };
        let line = request.line.replace("BUCKET", self.bucket(route)).replace("HOST", &address.to_string());
        let mut head = format!("{line}\r\nHost: {address}\r\nConnection: close\r\n").into_bytes();
        let mut add =
            |name: &str, value: &[u8]| head.extend([name.as_bytes(), b": ", value, b"\r\n"].concat());
        let mut headers = HeaderMap::new();
        for &(name, value) in request.headers {
            add(name, value);
            headers.append(name.parse::<HeaderName>().unwrap(), HeaderValue::from_bytes(value).unwrap());
        }
        if !request.body.is_empty() && !headers.contains_key("transfer-encoding") {
            add("Content-Length", request.body.len().to_string().as_bytes());
        }
        if route == Route::Direct && !line.starts_with("POST") {
            let words = Vec::from_iter(line.split(' '));
            let target: http::Uri = words[1].parse().unwrap();
            let (path, query) =
                (target.path()[1..].to_owned(), target.query().unwrap_or_default().to_owned());
            let mut outgoing =
                Outgoing { method: words[0].parse().unwrap(), path, query, headers: headers.clone() };
            outgoing
                .headers
                .entry("x-amz-content-sha256")
                .or_insert(HeaderValue::from_static("UNSIGNED-PAYLOAD"));
            let signed = self.signer.sign(&outgoing, Payload::EMPTY).await.unwrap();
            for name in ["authorization", "x-amz-date", "x-amz-content-sha256"] {
                if !headers.contains_key(name) {
                    add(name, signed.headers()[name].as_bytes());
                }
            }
        }
        head.extend(b"\r\n");
        let mut socket = BufReader::new(TcpStream::connect(address).await.unwrap());
        socket.write_all(&head).await.unwrap();
        socket
    }

    /// Every status in turn, the lines about the object as they were spelled, and the body or its code.
    async fn transcript(&self, route: Route, request: Spelled<'_>) -> Value {
        let mut socket = self.begin(route, request).await;
        let mut heads = Vec::new();
        if request.headers.contains(&EXPECT) {
            heads.push(read_head(&mut socket).await);
        }
        let status = |head: &Vec<String>| head[0][9..12].parse::<u16>().unwrap();
        if heads.iter().all(|head| status(head) == 100) {
            socket.write_all(request.body).await.unwrap();
            // moto invites twice.
            let mut head = read_head(&mut socket).await;
            while status(&head) == 100 {
                head = read_head(&mut socket).await;
            }
            heads.push(head);
        }
        socket.shutdown().await.unwrap();
        let (last, mut body) = (heads.last().unwrap(), Vec::new());
        _ = timeout(PATIENCE, socket.read_to_end(&mut body)).await.unwrap();
        let is_read = !request.line.starts_with('P') && status(last) < 300;
        let about_object = last.iter().filter(|_| is_read).filter_map(|line| match line.to_lowercase() {
            lower if lower.contains("-meta-") => Some(line.clone()),
            lower => ["etag", "content-encoding", "content-length"]
                .iter()
                .any(|it| lower.starts_with(it))
                .then_some(lower),
        });
        let mut lines = Vec::from_iter(about_object);
        lines.sort();
        let body = match String::from_utf8_lossy(&body).split_once("<Code>") {
            _ if is_read => hex::encode(digest(&SHA256, &body)),
            code => code.and_then(|(_, rest)| rest.split('<').next()).unwrap_or_default().to_owned(),
        };
        json!({"statuses": Vec::from_iter(heads.iter().map(status)), "lines": lines, "body": body})
    }

    /// Returns the last status.
    async fn compare_spelled(&mut self, line: &str, headers: &[(&str, &[u8])], body: &[u8]) -> Value {
        self.history.push(format!("{line} {:?}", Vec::from_iter(headers.iter().map(|(name, _)| name))));
        let request = Spelled { line, headers, body };
        let cached = self.transcript(Route::ThroughRing, request).await;
        self.expect_same(cached.clone(), self.transcript(Route::Direct, request).await);
        cached["statuses"].as_array().unwrap().last().unwrap().clone()
    }

    /// Cold, warm and passed through, and in each form that a read may take.
    async fn compare_reads(&mut self) {
        for line in [
            "GET /BUCKET/k HTTP/1.1",
            "GET http://HOST/BUCKET/k HTTP/1.1",
            "GET /BUCKET/k HTTP/1.0",
            "HEAD /BUCKET/k HTTP/1.1",
            "GET /BUCKET/k?response-content-type=a HTTP/1.1",
        ] {
            assert_eq!(self.compare_spelled(line, &[], b"").await, 200);
        }
    }

    /// A form that stores `file` as `k`, signed as a web site would sign it.
    fn form(&self, route: Route, file: &[u8]) -> Vec<u8> {
        let now = time::OffsetDateTime::from(SystemTime::now());
        let day = format!("{}{:02}{:02}", now.year(), u8::from(now.month()), now.day());
        let moment = format!("{day}T{:02}{:02}00Z", now.hour(), now.minute());
        let origin = &self.ring.origin;
        let credential = format!("{}/{day}/us-east-1/s3/aws4_request", origin.access_key);
        let fields = [
            ("key", "k"),
            ("x-amz-algorithm", "AWS4-HMAC-SHA256"),
            ("x-amz-credential", &credential),
            ("x-amz-date", &moment),
        ];
        let conditions = fields.into_iter().chain([("bucket", self.bucket(route))]);
        let conditions = Vec::from_iter(conditions.map(|(name, value)| json!({name: value})));
        let until = now + Duration::from_secs(2 * 24 * 60 * 60);
        let policy = json!({"expiration": format!("{}T00:00:00Z", until.date()), "conditions": conditions});
        let policy = STANDARD.encode(policy.to_string());
        let chain = |key: Vec<u8>, text: &str| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), text.as_bytes()).as_ref().to_vec()
        };
        let secret = format!("AWS4{}", origin.secret_key).into_bytes();
        let signature =
            hex::encode([&*day, "us-east-1", "s3", "aws4_request", &policy].into_iter().fold(secret, chain));
        let mut form = String::new();
        for (name, value) in fields.into_iter().chain([("policy", &*policy), ("x-amz-signature", &signature)])
        {
            form += &format!("--edge\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n");
        }
        form += "--edge\r\nContent-Disposition: form-data; name=\"file\"; filename=\"k\"\r\n\r\n";
        [form.as_bytes(), file, b"\r\n--edge--\r\n"].concat()
    }
}

#[tokio::test]
#[ignore = "needs an S3 store"]
async fn what_lies_around_the_body_is_the_same_through_the_ring() {
    const PUT: &str = "PUT /BUCKET/k HTTP/1.1";
    let mut trial = Trial::start(Origin::from_env(), Setting::Plain, 1).await;
    for value in [&b"plain"[..], "Zürich".as_bytes(), b"Z\xfcrich", b"=?UTF-8?B?WsO8cmljaA==?=", b"a  b"] {
        trial.compare_spelled(PUT, &[("X-Amz-Meta-HomeTown", value)], value).await;
        trial.compare_reads().await;
    }

    let body = content(1, 100 << 10);
    assert_eq!(trial.compare_spelled("PUT http://HOST/BUCKET/k HTTP/1.1", &[EXPECT], &body).await, 200);
    trial.compare_reads().await;
    // SeaweedFS makes the bucket, and the others refuse.
    trial.compare_spelled("PUT /BUCKET-absent/k HTTP/1.1", &[EXPECT], &body).await;
    assert_eq!(trial.compare_spelled(PUT, &[EXPECT, ("If-None-Match", b"*")], &body).await, 412);

    let body = content(2, 100 << 10);
    let trailer =
        format!("\r\n0\r\nx-amz-checksum-sha256:{}\r\n\r\n", STANDARD.encode(digest(&SHA256, &body)));
    let framing: [(&str, &[u8]); 4] = [
        ("Content-Encoding", b"aws-chunked"),
        ("x-amz-content-sha256", b"STREAMING-UNSIGNED-PAYLOAD-TRAILER"),
        ("x-amz-decoded-content-length", b"102400"),
        ("x-amz-trailer", b"x-amz-checksum-sha256"),
    ];
    assert_eq!(
        trial.compare_spelled(PUT, &framing, &[b"19000\r\n", &body[..], trailer.as_bytes()].concat()).await,
        200
    );
    assert!(
        trial.send(Route::ThroughRing, &trial.cached_bucket.clone(), &Request::new("GET", "k")).await.body
            == body
    );

    for size in [10, 100 << 10] {
        let mut transcripts = Vec::new();
        for route in [Route::ThroughRing, Route::Direct] {
            let headers: &[(&str, &[u8])] = &[("Content-Type", b"multipart/form-data; boundary=edge")];
            let body = &trial.form(route, &content(3, size));
            transcripts.push(
                trial.transcript(route, Spelled { line: "POST /BUCKET HTTP/1.1", headers, body }).await,
            );
        }
        assert_eq!(transcripts[0], transcripts[1]);
        assert_eq!(transcripts[0]["statuses"], json!([204]));
        trial.compare_reads().await;
    }
}

#[tokio::test]
#[ignore = "needs an S3 store"]
async fn bytes_arrive_as_the_store_sends_them_on_either_route() {
    let store = Origin::from_env();
    let slow = Proxy::start(store.address).await;
    let origin = Origin::external(slow.address, &store.access_key, &store.secret_key);
    let mut trial = Trial::start(origin, Setting::Plain, 1).await;
    for bucket in [trial.direct_bucket.clone(), trial.cached_bucket.clone()] {
        trial.send(Route::Direct, &bucket, &Request::new("PUT", "k").body(content(1, 4 * MIB))).await;
    }
    slow.set_bandwidth(Some(100 << 10));
    for line in ["GET /BUCKET/k?response-content-type=a HTTP/1.1", "GET /BUCKET/k HTTP/1.1"] {
        for route in [Route::Direct, Route::ThroughRing] {
            slow.reset();
            let mut download = trial.begin(route, Spelled { line, headers: &[], body: b"" }).await;
            read_head(&mut download).await;
            let mut start = [0; 1024];
            download.read_exact(&mut start).await.unwrap();
            assert!(
                start == content(1, 4 * MIB)[..1024] && slow.traffic().downloaded < 2 * MIB as u64,
                "{line}"
            );
        }
    }
}
