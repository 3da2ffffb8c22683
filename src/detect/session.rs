//! What detection remembers of one flow.

use smallvec::SmallVec;

use super::Handover;
use super::chunk::Chunk;
use super::ending::Ending;
use super::evaluate::{Facts, Route};
use super::filters::Selection;
use super::seldom::Seldom;
use super::state::FlowVariables;
use super::transactions::Transactions;
use crate::cpu_cache::prefetch;
use crate::decode::tcp_flags::{ACK, RST, SYN};
use crate::decode::{Headers, Protocol};
use crate::flow::{Origin, Side};
use crate::protocol::{self, Recognition, TlsStatus};
use crate::signature::AppProtocol;

/// Its fields are in the order of need: a packet without payload touches only the first.
#[repr(C)]
pub struct Session {
    heap_bytes: usize,
    /// That of the `Inspector` whose rules it refers to.
    pub generation: u8,
    pub(super) parsing: protocol::Session,
    pub(super) flow: Flow,
}

// The allocator would round a larger one up to 768 bytes, and most flows are little more than this.
const _: () = assert!(size_of::<Session>() <= 640);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Handshake {
    Unseen,
    Syn,
    SynAck,
    Done,
}

/// All but the parser's state, so that it can change while the parser reports.
#[repr(C)]
pub struct Flow {
    protocol: Protocol,
    ip_protocol: u8,
    handshake: Handshake,
    /// For the packet in hand.
    pub established: bool,
    /// A `pass` rule has ended its inspection.
    pub is_passed: bool,
    /// The protocol that it began in, if that has changed.
    pub original: Option<AppProtocol>,
    /// By `Side`, as are the halves.
    pub senders: [Sender; 2],
    pub variables: FlowVariables,
    pub halves: [Half; 2],
}

#[derive(Default)]
pub struct Sender {
    has_sent: bool,
    ending: Ending,
    first_seq: u32,
    size: u32,
    /// Its direction, if no rule on that can match a packet of its without payload.
    pub quiet_to_server: Option<bool>,
}

impl Sender {
    /// Whether this segment from the other side shows that its FIN has arrived.
    #[inline]
    pub fn is_ended_by(&self, headers: &Headers) -> bool {
        let beyond = headers
            .ack
            .wrapping_sub(self.first_seq)
            .wrapping_sub(self.size);
        self.ending == Ending::Claimed
            && (headers.tcp_flags & RST != 0 || headers.tcp_flags & ACK != 0 && beyond as i32 > 0)
    }
}

/// What one side has sent.
#[derive(Default)]
#[repr(C)]
pub struct Half {
    /// The direction that `watched` and `chunk` were worked out for.
    pub to_server: Option<bool>,
    /// That direction under earlier rules, until they have been worked out for these.
    pub was_to_server: Option<bool>,
    /// The protocol that `filters` were selected for, once they have been.
    pub selected_for: Option<Recognition>,
    /// The rules that no pattern flags and that may still match, sorted.
    pub watched: SmallVec<[u32; 4]>,
    pub filters: Selection,
    pub chunk: Chunk,
    pub transactions: Transactions,
    /// The rules that have left `watched` by firing.
    pub spent: Seldom<u32>,
}

/// What is known of a flow's protocol.
#[derive(Clone, Copy)]
pub struct Reading {
    pub client: Side,
    pub app: Recognition,
    pub tls: Option<TlsStatus>,
    transaction: u64,
}

impl Reading {
    #[inline]
    pub fn of(parsing: &protocol::Session) -> Self {
        Self {
            client: parsing.client(),
            app: parsing.protocol(),
            tls: parsing.tls(),
            transaction: 0,
        }
    }

    pub fn of_event(event: &protocol::Event) -> Self {
        Self {
            client: event.client,
            app: Recognition::Known(event.protocol),
            tls: event.tls(),
            transaction: event.transaction_id,
        }
    }
}

impl Session {
    /// For the flow that this packet opens.
    pub(super) fn new(origin: &Origin, headers: &Headers, generation: u8) -> Self {
        let (client, is_midstream) = match headers.tcp_flags & (SYN | ACK | RST) {
            SYN => (origin.sender, false),
            flags if flags == SYN | ACK => (origin.sender.peer(), false),
            _ => (origin.sender, true),
        };
        Self {
            parsing: protocol::Session::new(origin.key, client, is_midstream),
            heap_bytes: size_of::<Self>(),
            generation,
            flow: Flow {
                protocol: headers.protocol,
                ip_protocol: headers.ip_protocol(),
                handshake: Handshake::Unseen,
                established: false,
                is_passed: false,
                original: None,
                senders: Default::default(),
                variables: FlowVariables::default(),
                halves: Default::default(),
            },
        }
    }

    /// Makes it refer to the new rules. The parser goes on undisturbed.
    pub(super) fn hand_over(&mut self, handover: &Handover) {
        let flow = &mut self.flow;
        flow.variables.hand_over(handover);
        for side in [Side::Low, Side::High] {
            flow.senders[side as usize].quiet_to_server = None;
            let half = &mut flow.halves[side as usize];
            half.was_to_server = half.to_server.take().or(half.was_to_server);
            half.selected_for = None;
            half.watched.clear();
            half.filters.clear();
            handover.rules.apply(&mut half.spent);
            half.chunk.hand_over(&handover.rules);
            half.transactions.hand_over(handover);
        }
        self.measure();
    }

    /// Whether this SYN starts a connection after nothing but stray packets.
    pub(super) fn is_superseded_by(&self, headers: &Headers) -> bool {
        headers.tcp_flags & (SYN | ACK | RST) == SYN
            && self.flow.handshake == Handshake::Done
            && self.flow.senders.iter().all(|it| it.size <= 1)
    }

    /// Asks for what a packet will need. One with payload looks at the halves, and works on its own.
    #[inline]
    pub fn prefetch(&self, payload_from: Option<Side>) {
        prefetch(&self.heap_bytes);
        prefetch(&self.flow.senders);
        if let Some(sender) = payload_from {
            prefetch(&self.flow.halves[sender as usize]);
            prefetch(&self.flow.halves[sender.peer() as usize].chunk);
        }
    }

    /// Its own size included, as of the last `measure`.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }

    pub(super) fn measure(&mut self) {
        let half = |half: &Half| {
            half.chunk.heap_bytes()
                + half.transactions.heap_bytes()
                + half.spent.heap_bytes()
                + (half.watched.capacity() + half.filters.capacity()) * size_of::<u32>()
        };
        self.heap_bytes = size_of::<Self>()
            + self.parsing.heap_bytes()
            + self.flow.variables.heap_bytes()
            + self.flow.halves.iter().map(half).sum::<usize>();
    }
}

impl Flow {
    #[inline]
    pub fn note_segment(&mut self, sender: Side, headers: &Headers, length: usize) {
        let flags = headers.tcp_flags & (SYN | ACK | RST);
        let before = self.handshake;
        self.handshake = match (before, flags) {
            (Handshake::Done, _) => Handshake::Done,
            (_, flags) if flags & RST != 0 => before,
            (Handshake::SynAck, SYN) => before,
            (_, SYN) => Handshake::Syn,
            (_, flags) if flags & SYN != 0 => Handshake::SynAck,
            _ => Handshake::Done,
        };
        self.established = self.handshake == Handshake::Done && before != Handshake::Unseen;

        let own = &mut self.senders[sender as usize];
        let seq = headers.seq.wrapping_add((flags & SYN != 0).into());
        if !std::mem::replace(&mut own.has_sent, true) {
            own.first_seq = seq.wrapping_sub(1);
        }
        let size = seq.wrapping_add(length as u32).wrapping_sub(own.first_seq);
        if size.wrapping_sub(own.size) < 1 << 30 {
            own.size = size;
        }
    }

    /// Changes whenever a packet by itself may have made the flow take more memory.
    #[inline]
    pub fn equipment(&self, sender: Side) -> (Option<bool>, Option<Recognition>, u32) {
        let half = &self.halves[sender as usize];
        (half.to_server, half.selected_for, self.variables.applied)
    }

    #[inline]
    pub fn ending(&mut self, side: Side) -> &mut Ending {
        &mut self.senders[side as usize].ending
    }

    pub fn is_new(&self) -> bool {
        !self.senders.iter().any(|it| it.has_sent)
    }

    pub fn note_datagram(&mut self, sender: Side) {
        self.senders[sender as usize].has_sent = true;
        self.established = self.senders[sender.peer() as usize].has_sent;
    }

    /// For what `sender` has sent, who need not be the origin's.
    #[inline]
    pub fn facts<'a>(&self, origin: &Origin<'a>, sender: Side, reading: Reading) -> Facts<'a> {
        let segment = origin.segment.filter(|_| sender == origin.sender);
        let sides = [reading.client, reading.client.peer()];
        Facts {
            route: Route {
                protocol: self.protocol,
                ip_protocol: self.ip_protocol,
                key: origin.key,
                sender,
            },
            flow_id: origin.flow_id,
            time: origin.time,
            sender,
            to_server: sender == reading.client,
            // Suricata inspects what it reassembles only once it is acknowledged.
            established: self.established || self.protocol == Protocol::Tcp,
            app: reading.app,
            original: self.original,
            tls: reading.tls,
            transaction: reading.transaction,
            stream_sizes: sides.map(|side| self.senders[side as usize].size),
            packet: segment.map(|segment| (segment.headers, segment.payload().len())),
        }
    }
}
