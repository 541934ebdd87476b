//! Passes a read to the hub, with the cache's token in place of the app's.

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, Method, StatusCode};

use super::Hub;
use super::client::{Call, only};
use super::failure::Failure;
use super::reply::{Reply, ReplyBody};
use super::route::Route;
use crate::origin::Lane;

const BUFFERS: usize = 48 << 10;

impl Hub {
    pub(super) async fn relay(
        &self,
        route: &Route,
        method: &Method,
        headers: &HeaderMap,
        body: Bytes,
    ) -> Result<Reply, Failure> {
        let (spec, room) = (self.context()?.1, self.room_for(BUFFERS).await?);
        let mut call = Call { body, lane: Lane::App, ..Call::to_hub(method.clone(), &spec, route)? };
        call.headers.extend(only(headers, |name| {
            matches!(name, "accept" | "accept-encoding" | "content-type" | "range") || name.starts_with("if-")
        }));
        let (mut head, body) = self.client.send(&spec, &mut call).await?.into_parts();
        // A redirect that describes a file. The app is to fetch that from this member too.
        if let Some(size) =
            head.headers.get("x-linked-size").filter(|_| head.headers.contains_key("location"))
        {
            head.status = StatusCode::OK;
            head.headers.insert(CONTENT_LENGTH, size.clone());
        }
        // A cookie may be a session of the token's owner.
        head.headers = only(&head.headers, |name| !matches!(name, "location" | "set-cookie" | "alt-svc"));
        Ok(Reply { head, body: ReplyBody::Relayed(body), source: None, _room: Some(room) })
    }
}
