//! The actions that the coordinator has asked for and its runtime has not yet taken.

use std::collections::VecDeque;

use fdist_proto::CoordinatorMessage;

use super::io::{Action, StreamId};
use crate::peer::UploadAction;

#[derive(Default)]
pub(super) struct Outbox(VecDeque<Action>);

impl Outbox {
    pub fn push(&mut self, action: Action) {
        self.0.push_back(action);
    }

    pub fn pop(&mut self) -> Option<Action> {
        self.0.pop_front()
    }

    pub fn send(&mut self, stream: StreamId, message: impl Into<CoordinatorMessage>) {
        self.push(Action::Send(stream, message.into()));
    }

    pub fn upload(&mut self, actions: Vec<UploadAction>) {
        self.0.extend(actions.into_iter().map(Action::Upload));
    }
}
