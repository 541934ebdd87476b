//! Asks every member what it is doing. The mesh carries the answers, and only their hosts read them.

use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};

use super::Member;
use super::explain::MEMBERS_AT_ONCE;
use crate::view::{MemberInfo, View};
use crate::wire::{Answer, Ask, ExplainAnswer, ExplainAsk, Reply, Request};

/// What came of asking one member.
pub enum Activity {
    Told(Bytes),
    /// It is of a release that does not know the question.
    NotUnderstood,
    Silent,
}

impl Member {
    /// Sets what this member tells those who ask. Only the first call counts. `describe` must not block.
    pub fn describe_activity_with(&self, describe: impl Fn() -> Bytes + Send + Sync + 'static) {
        self.layers.describe_activity.get_or_init(|| Box::new(describe));
    }

    /// An entry for each of the view's members, in its order. Each has `patience` to answer in.
    pub async fn activities(&self, view: &View, patience: Duration) -> Vec<Activity> {
        let layers = &self.layers;
        let ask = async |member: &MemberInfo| {
            let ask = Ask::Explain(ExplainAsk::Activity);
            let request = Request { epoch: view.epoch, ask, payload: Bytes::new() };
            let deadline = layers.host.after(patience);
            // Not through `Peers`, so that an onlooker's short patience casts no doubt on a member.
            let reply = match member.id == layers.host.id {
                true => layers.peers.call(member, request, deadline).await,
                false => layers.host.call(member, request, deadline).await,
            };
            match reply {
                Ok(Reply { answer: Answer::Explain(ExplainAnswer::Activity), payload, .. }) => {
                    Activity::Told(payload)
                }
                Ok(_) => Activity::NotUnderstood,
                Err(_) => Activity::Silent,
            }
        };
        stream::iter(Vec::from_iter(view.members.iter().map(ask))).buffered(MEMBERS_AT_ONCE).collect().await
    }
}
