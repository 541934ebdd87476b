//! Carries the requests under `/_hf` to the hub's front door, which shares this port, and its replies back.

use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use http::Method;

use super::classify::HubCall;
use super::exchange::Exchange;
use super::metrics::Served;
use super::refusal::Abort;
use super::relay::ANSWER_BUFFERS;
use crate::hub::{FileRead, Hub, MAX_FORM, ReplyBody};

impl Exchange {
    pub async fn serve_hub(&mut self, call: HubCall) -> Result<(), Abort> {
        let HubCall { mut request, length } = call;
        self.rule = None;
        self.path = request.folder();
        self.client.drop_head();
        let mut _room = None;
        if let Some(length) = length.filter(|&length| length <= MAX_FORM as u64) {
            _room = Some(self.room_to_relay(length as usize).await?);
            request.body = Some(self.read_form(length as usize).await?);
        }
        let hub = self.door.hub.clone();
        let reply = match &hub {
            Some(hub) => self.client.while_waiting(hub.respond(&request)).await?,
            None => Hub::absent(),
        };
        let served = match (reply.source, &reply.body) {
            (Some(source), _) => source.into(),
            (None, ReplyBody::Relayed(_)) => Served::Bypass,
            (None, _) => Served::Refused,
        };
        let framing = self.begin_relayed(&reply.head, served);
        match (reply.body, hub) {
            _ if request.method == Method::HEAD => {}
            (ReplyBody::Whole(body), _) => self.send_relayed(framing, &body, served).await?,
            (ReplyBody::Relayed(mut body), _) => {
                while let Some(data) = crate::hub::receive(&mut body).await.map_err(Abort::reset)? {
                    self.send_relayed(framing, &data, served).await?;
                }
            }
            (ReplyBody::File(file), Some(hub)) => self.send_file(&hub, *file).await?,
            (ReplyBody::File(_), None) => return Err(Abort::reset("the hub is gone")),
        }
        self.end_relayed(framing).await
    }

    async fn read_form(&mut self, length: usize) -> Result<Bytes, Abort> {
        while self.client.input.len() < length {
            self.client.read_body().await?;
        }
        self.client.body_unread = false;
        Ok(self.client.input.split_to(length).freeze())
    }

    async fn send_file(&mut self, hub: &Arc<Hub>, file: FileRead) -> Result<(), Abort> {
        let FileRead { key, content, range, download, first, mut inspector } = file;
        let mut rest = self.send_download(download, first, range, Some(&mut inspector)).await?;
        if rest.is_empty() {
            return Ok(());
        }
        tracing::debug!(offset = rest.start, "taking the rest of the file straight from the hub");
        let _room = self.room_to_relay(ANSWER_BUFFERS).await?;
        let mut body = hub.read(&key, &content, rest.clone()).await.map_err(Abort::reset)?;
        while let Some(data) = body.try_next().await.map_err(Abort::reset)? {
            inspector.inspect(rest.start, &data).await.map_err(Abort::reset)?;
            self.client.send(&data).await?;
            self.count_sent(Served::Bypass, data.len());
            rest.start += data.len() as u64;
        }
        Ok(())
    }
}
