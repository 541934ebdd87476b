//! A request's body, read piece by piece with its framing taken off.

use bytes::Bytes;
use http::{HeaderName, HeaderValue};

use super::checksum::Checksum;
use super::chunked::Decoder;
use super::client::Client;
use super::forward::{AwsChunked, Forward};
use super::head::BodyLength;
use super::refusal::{Abort, Refusal};

/// HTTP's framing.
enum HttpFraming {
    Left(u64),
    Chunked(Decoder),
}

/// `aws-chunked` framing.
struct AwsFraming {
    decoder: Decoder,
    undecoded: Bytes,
    left: u64,
    checksum: Option<Checksum>,
}

pub struct Upload {
    outer: HttpFraming,
    inner: Option<AwsFraming>,
    /// The checksum that followed the body, once it has been verified.
    pub trailer: Option<(HeaderName, HeaderValue)>,
}

impl Upload {
    pub fn new(forward: &Forward) -> Self {
        let outer = match forward.body_length {
            BodyLength::None => HttpFraming::Left(0),
            BodyLength::Length(length) => HttpFraming::Left(length),
            BodyLength::Chunked => HttpFraming::Chunked(Decoder::default()),
        };
        let inner = forward.aws_chunked.map(|AwsChunked { length, trailer }| AwsFraming {
            decoder: Decoder::default(),
            undecoded: Bytes::new(),
            left: length,
            checksum: trailer.map(|algorithm| algorithm.start()),
        });
        Self { outer, inner, trailer: None }
    }

    /// The next piece. `None` says that the body was whole, and that its trailing checksum is right.
    pub async fn next(&mut self, client: &mut Client) -> Result<Option<Bytes>, Abort> {
        let Some(inner) = &mut self.inner else { return self.outer.next(client).await };
        loop {
            if let Some(data) = inner.decoder.next(&mut inner.undecoded)? {
                inner.left =
                    inner.left.checked_sub(data.len() as u64).ok_or_else(Refusal::incomplete_body)?;
                if let Some(checksum) = &mut inner.checksum {
                    checksum.update(&data);
                }
                return Ok(Some(data));
            }
            inner.decoder.absorb(&mut inner.undecoded)?;
            match self.outer.next(client).await? {
                Some(more) => inner.undecoded = more,
                None => break,
            }
        }
        if inner.left > 0 || !inner.decoder.has_all_data() {
            return Err(Refusal::incomplete_body().into());
        }
        if let Some(checksum) = inner.checksum.take() {
            let name = checksum.algorithm.header();
            let missing =
                || Refusal::bad("MalformedTrailerError", format!("The declared trailer {name} is missing."));
            let value = checksum.verify(inner.decoder.trailer(name.as_str()).ok_or_else(missing)?)?;
            self.trailer = Some((name, value));
        }
        Ok(None)
    }

    /// Reads the whole body, and moves a trailing checksum into the request's headers.
    pub async fn collect(
        &mut self,
        client: &mut Client,
        forward: &mut Forward,
        limit: usize,
    ) -> Result<Bytes, Abort> {
        let too_long = || {
            Refusal::bad("MaxMessageLengthExceeded", format!("This request's body may have {limit} bytes."))
        };
        let declared = usize::try_from(forward.length().unwrap_or(0)).ok().filter(|&length| length <= limit);
        let mut body = Vec::with_capacity(declared.ok_or_else(too_long)?);
        while let Some(piece) = self.next(client).await? {
            if body.len() + piece.len() > limit {
                return Err(too_long().into());
            }
            body.extend_from_slice(&piece);
        }
        forward.outgoing.headers.extend(self.trailer.take());
        Ok(body.into())
    }
}

impl HttpFraming {
    async fn next(&mut self, client: &mut Client) -> Result<Option<Bytes>, Abort> {
        loop {
            let (piece, ended) = match self {
                Self::Left(left) => {
                    let len = (*left).min(client.input.len() as u64);
                    *left -= len;
                    ((len > 0).then(|| client.input.split_to(len as usize).freeze()), *left == 0)
                }
                Self::Chunked(decoder) => (decoder.next(&mut client.input)?, decoder.has_ended()),
            };
            client.body_unread = !ended;
            if piece.is_some() || ended {
                return Ok(piece);
            }
            client.read_body().await?;
        }
    }
}
