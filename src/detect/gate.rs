//! The cheapest of a signature's conditions, in a few bytes. Most checks end here.

use super::evaluate::Facts;
use super::state::FlowVariables;
use crate::protocol::Recognition;
use crate::signature::{
    AppProtocol, BitTest, Field, PacketTest, Signature, StateOperation, StreamSide,
};

/// Is open whenever the signature's conditions hold, and may be at other times.
pub struct Gate {
    app: Option<AppProtocol>,
    tcp_flags: Option<BitTest>,
    /// The least and the most payload in the packet.
    pub sizes: [u32; 2],
    /// The most that the client and the server may have sent.
    pub most_sent: [u32; 2],
    /// A flowbit that must be set.
    pub bit: Option<u32>,
}

impl Gate {
    pub fn of(signature: &Signature) -> Self {
        let bit = signature.state.iter().find_map(|it| match &it.item {
            StateOperation::TestFlowbits { any_of, set: true } if any_of.len() == 1 => {
                Some(any_of[0])
            }
            _ => None,
        });
        let mut gate = Self {
            app: signature.app,
            tcp_flags: None,
            sizes: [0, u32::MAX],
            most_sent: [u32::MAX; 2],
            bit,
        };
        for test in &signature.tests {
            match test.item {
                PacketTest::Field(Field::PayloadSize, size) if !size.negated => {
                    gate.sizes = [size.min, size.max]
                }
                PacketTest::TcpFlags(test) => gate.tcp_flags = Some(test),
                PacketTest::StreamSize(side, size) if !size.negated => match side {
                    StreamSide::Client => gate.most_sent[0] = size.max,
                    StreamSide::Server => gate.most_sent[1] = size.max,
                    StreamSide::Both => gate.most_sent = [size.max; 2],
                    StreamSide::Either => {}
                },
                _ => {}
            }
        }
        gate
    }

    #[inline]
    pub fn is_open(&self, facts: &Facts, variables: &FlowVariables) -> bool {
        let speaks =
            |app: AppProtocol| matches!(facts.app, Recognition::Known(it) if app.covers(it));
        self.bit.is_none_or(|bit| variables.has(bit))
            && self.app.is_none_or(speaks)
            && facts.has_sent_at_most(self.most_sent)
            && facts.packet.is_none_or(|(headers, size)| {
                (self.sizes[0]..=self.sizes[1]).contains(&(size as u32 + headers.missing))
                    && self
                        .tcp_flags
                        .is_none_or(|test| test.holds(headers.tcp_flags))
            })
    }
}
