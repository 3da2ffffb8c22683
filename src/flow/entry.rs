//! All that is known of one pair of endpoints.
//!
//! A SYN or payload that does not fit the connection may be forged, or may be a new connection on
//! the same ports. Nothing tells which, so it opens a rival: both are followed and inspected, and
//! neither disturbs the other. The next misfit replaces only the less credible of the two.

use super::connection::Connection;
use super::half::Half;
use super::queues::Stage;
use super::{
    Context, Counter, Counts, Delivery, Key, Limits, Origin, Reader, Review, Segment, Side,
};

/// What a flow adds to the table's totals.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Load {
    pub heap: usize,
    pub held: usize,
    /// When its first hole is to be passed over.
    pub hole_due: u64,
    pub is_guarded: bool,
    pub is_half_open: bool,
    /// That of the flow.
    pub number: u64,
}

impl Load {
    pub const NONE: Self = Self {
        heap: 0,
        held: 0,
        hole_due: u64::MAX,
        is_guarded: false,
        is_half_open: false,
        number: 0,
    };

    #[inline(always)]
    fn add<R: Reader>(&mut self, connection: &Connection<R::Stream, R::Session>, limits: &Limits) {
        self.heap += R::session_bytes(&connection.session);
        for half in &connection.halves {
            self.heap += R::heap_bytes(half.stream());
            self.held += half.held_memory();
            self.hole_due = self.hole_due.min(half.hole_due(limits));
        }
    }
}

/// Which segments can take the short way. Each is at least as good as the one before.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Mood {
    /// The place holds no flow.
    #[default]
    Vacant,
    Tangled,
    /// There is no rival, nothing is held, and `Flow::stage` is up to date: bare ACKs can.
    Simple,
    /// It is also `Stage::Open`, with no sign of an end: payload can too.
    Calm,
}

/// The first cache line has all that a segment needs besides its two halves.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Flow<S, C> {
    pub key: Key,
    /// When it times out, on the `Clock`.
    pub deadline: u64,
    /// Its latest timestamp.
    time: u64,
    mood: Mood,
    /// The queue that it is in.
    pub stage: Stage,
    vlans: [u16; 2],
    main: Connection<S, C>,
    rival: Option<Box<Connection<S, C>>>,
    /// How many flows its table had opened before it.
    number: u64,
}

impl<S: Default, C: Default> Flow<S, C> {
    pub fn new(key: Key, first: &Segment, number: u64) -> Self {
        Self {
            key,
            deadline: 0,
            time: first.headers.time,
            vlans: first.headers.vlans,
            mood: Mood::Tangled,
            stage: Stage::HalfOpen,
            rival: None,
            main: open(&key, first),
            number,
        }
    }

    pub fn convert<D: Default>(self) -> Flow<S, D> {
        Flow {
            key: self.key,
            deadline: self.deadline,
            time: self.time,
            mood: self.mood,
            stage: self.stage,
            vlans: self.vlans,
            main: self.main.convert(),
            rival: self.rival.map(|rival| Box::new(rival.convert())),
            number: self.number,
        }
    }

    /// Counts what the closing hints are drawn from. Doing so at its end costs its packets nothing.
    pub fn classify(&self, counts: &mut Counts) {
        const SECURE_PORTS: [u16; 9] = [22, 443, 465, 636, 853, 990, 993, 995, 8443];

        let is_secure = |side| SECURE_PORTS.contains(&self.key.port(side));
        let length = self.main.length();
        if !self.main.halves.iter().all(Half::is_started) {
            counts[Counter::OneSidedBytes] += length;
        }
        if is_secure(Side::Low) || is_secure(Side::High) {
            counts[Counter::SecurePortBytes] += length;
        }
    }

    /// How many sides have been heard, or 0 until there has been a handshake or payload in order.
    #[inline]
    pub fn credibility(&self) -> usize {
        let started = self.main.halves.iter().filter(|half| half.is_started());
        started.count() * usize::from(self.main.length() > 0 || self.main.has_just_shaken_hands())
    }

    /// The sender's half, unless it holds bytes out of order or the flow has a rival.
    pub fn plain_half(&self, sender: Side) -> Option<&Half<S>> {
        Some(self.main.half(sender)).filter(|half| self.rival.is_none() && !half.holds_bytes())
    }

    pub fn session(&self) -> &C {
        &self.main.session
    }

    pub fn id(&self) -> u64 {
        self.main.id
    }

    pub fn is_vacant(&self) -> bool {
        self.mood == Mood::Vacant
    }

    #[inline(always)]
    pub fn load<R: Reader<Stream = S, Session = C>>(&self, limits: &Limits) -> Load {
        let mut load = Load::NONE;
        (load.is_guarded, load.number) = (self.stage.is_guarded(), self.number);
        load.is_half_open = self.stage == Stage::HalfOpen && !self.is_vacant();
        load.add::<R>(&self.main, limits);
        if let Some(rival) = &self.rival {
            load.add::<R>(rival, limits);
            load.heap += size_of::<Connection<S, C>>();
        }
        load
    }

    /// Whether `segment` comes before the deadline, and within `timeout` by its own timestamp too.
    #[inline]
    pub fn is_alive(&self, segment: &Segment, now: u64, timeout: u64) -> bool {
        now < self.deadline && segment.headers.time.saturating_sub(self.time) < timeout
    }

    /// Whether `segment` takes up where the flow left off.
    pub fn is_continued_by(&self, sender: Side, segment: &Segment) -> bool {
        let replayed = segment.piece().len() > 1 && self.main.half(sender).is_past(segment.seq());
        !segment.syn() && !replayed
    }

    /// Whether `receive_in_order` would do all that `receive` does.
    #[inline]
    pub fn is_in_order(&self, sender: Side, segment: &Segment) -> bool {
        let half = self.main.half(sender);
        if !segment.is_plain() {
            false
        } else if segment.piece().is_empty() {
            self.mood >= Mood::Simple && half.allows(segment.seq())
        } else {
            self.mood == Mood::Calm && half.is_next(segment.seq())
        }
    }

    /// Returns how much the stream's heap grew.
    #[inline(always)]
    pub fn receive_in_order<R: Reader<Stream = S, Session = C>>(
        &mut self,
        sender: Side,
        segment: &Segment,
        cx: &mut Context<R>,
    ) -> isize {
        self.time = self.time.max(segment.headers.time);
        if let Some(ack) = segment.ack() {
            self.main.halves[sender.peer() as usize].acked = ack;
        }
        if !R::SEES_EVERY_SEGMENT && segment.piece().is_empty() {
            return 0;
        }
        let to = &mut Delivery {
            origin: Origin::of(&self.key, sender, self.main.id, segment),
            session: &mut self.main.session,
        };
        let half = &mut self.main.halves[sender as usize];
        let before = R::heap_bytes(half.stream()) + R::session_bytes(to.session);
        cx.reader.enter(to.session, &to.origin);
        half.deliver(segment.piece(), to, cx);
        cx.reader.leave(to.session, &to.origin);
        (R::heap_bytes(half.stream()) + R::session_bytes(to.session)) as isize - before as isize
    }

    /// Returns the stage that the flow has reached, if the segment had to do with it.
    #[inline]
    pub fn receive<R: Reader<Stream = S, Session = C>>(
        &mut self,
        sender: Side,
        segment: &Segment,
        cx: &mut Context<R>,
    ) -> Option<Stage> {
        let plain = self.rival.is_none() && self.main.expects(sender, segment);
        let Some(for_rival) = (if plain {
            Some(false)
        } else {
            self.route(sender, segment, cx)
        }) else {
            let origin = Origin::of(&self.key, sender, self.main.id, segment);
            cx.reader.enter(&mut self.main.session, &origin);
            cx.reader.leave(&mut self.main.session, &origin);
            return None;
        };
        self.time = self.time.max(segment.headers.time);
        let connection = match &mut self.rival {
            Some(rival) if for_rival => rival,
            _ => &mut self.main,
        };
        let origin = Origin::of(&self.key, sender, connection.id, segment);
        connection.receive(segment, &origin, cx);
        if let Some(rival) = &mut self.rival
            && for_rival
            && rival.outranks(&self.main, sender)
        {
            std::mem::swap(&mut self.main, rival);
        }
        let halves = &self.main.halves;
        self.mood = if self.rival.is_some() || halves.iter().any(Half::holds_bytes) {
            Mood::Tangled
        } else if halves.iter().any(Half::is_ending) || self.main.length() == 0 {
            Mood::Simple
        } else {
            Mood::Calm
        };
        let rival = self.rival.as_ref().map(|rival| rival.stage());
        rival.max(Some(self.main.stage()))
    }

    /// Whether the segment is the rival's, which this opens if need be; `None` if it is nobody's.
    #[inline(never)]
    fn route<R: Reader<Stream = S, Session = C>>(
        &mut self,
        sender: Side,
        segment: &Segment,
        cx: &mut Context<R>,
    ) -> Option<bool> {
        let rival = self.rival.as_ref().and_then(|rival| {
            Some((
                rival.fit(sender, segment)?,
                rival.half(sender).is_finished(),
            ))
        });
        match (self.main.fit(sender, segment), rival) {
            (Some(main), Some((rival, finished))) => Some(rival < main && !finished),
            (Some(_), None) => Some(false),
            (None, Some(_)) => Some(true),
            (None, None) if segment.can_open() => {
                if let Some(mut old) = self.rival.replace(Box::new(open(&self.key, segment))) {
                    visit(&mut old, &self.key, self.vlans, self.time, |half, to| {
                        half.flush(to, cx)
                    });
                }
                cx.counts[Counter::FlowsOpened] += 1;
                cx.counts[Counter::RivalConnections] += 1;
                Some(true)
            }
            (None, None) => None,
        }
    }

    /// Passes over the holes that are due by `time`, and returns how many.
    pub fn skip_holes<R: Reader<Stream = S, Session = C>>(
        &mut self,
        time: u64,
        cx: &mut Context<R>,
    ) -> u64 {
        let mut skipped = 0;
        self.each_half(|half, to| {
            while half.held_memory() > 0 && half.hole_due(cx.limits) <= time {
                half.skip_hole(to, cx);
                skipped += 1;
            }
        });
        skipped
    }

    /// Delivers all that is held, and ends every stream.
    pub fn flush<R: Reader<Stream = S, Session = C>>(&mut self, cx: &mut Context<R>) {
        self.mood = Mood::Tangled;
        self.each_half(|half, to| half.flush(to, cx));
    }

    pub fn review(&mut self, mut look: impl FnMut(Review<S, C>)) {
        // A RST may be forged.
        let is_open = matches!(self.stage, Stage::Closing | Stage::Open | Stage::Guarded);
        self.each_half(|half, to| {
            look(Review {
                is_open: is_open && !half.is_finished(),
                offset: half.offset(),
                stream: half.stream_mut(),
                session: to.session,
                origin: &to.origin,
            })
        });
    }

    fn each_half(&mut self, mut action: impl FnMut(&mut Half<S>, &mut Delivery<C>)) {
        for connection in std::iter::once(&mut self.main).chain(self.rival.as_deref_mut()) {
            visit(connection, &self.key, self.vlans, self.time, &mut action);
        }
    }
}

fn open<S: Default, C: Default>(key: &Key, first: &Segment) -> Connection<S, C> {
    Connection {
        id: key.flow_id(first.headers.time ^ u64::from(first.seq().0) << 32),
        halves: Default::default(),
        session: C::default(),
    }
}

fn visit<S, C>(
    connection: &mut Connection<S, C>,
    key: &Key,
    vlans: [u16; 2],
    time: u64,
    mut action: impl FnMut(&mut Half<S>, &mut Delivery<C>),
) {
    let flow_id = connection.id;
    for (half, sender) in connection.halves.iter_mut().zip([Side::Low, Side::High]) {
        let origin = Origin {
            key,
            sender,
            flow_id,
            vlans,
            time,
            segment: None,
        };
        let session = &mut connection.session;
        action(half, &mut Delivery { origin, session });
    }
}
