//! Tells, before a batch of segments is received, what each payload will continue.
//!
//! It foresees only the plain case, a segment that is next in its stream. A timeout or an eviction
//! can still prove it wrong, so it serves to start work early, never to decide a result.

use super::segment::Seq;
use super::{Key, Lookup, Reader, Segment, Side, Table};

pub enum Foreseen<'a, S> {
    /// The payload starts a stream.
    First,
    /// It goes on from where this stream stands now.
    Next(&'a S),
    /// It follows the payload of this number.
    After(usize),
    Unknown,
}

pub struct Forecast<'a, R: Reader> {
    table: &'a Table<R>,
    directions: Vec<Direction<'a, R::Stream>>,
}

/// One side of a flow, after the segments seen so far.
struct Direction<'a, S> {
    key: Key,
    sender: Side,
    /// `None` until the stream has started.
    next: Option<Seq>,
    /// For a payload at `next`.
    foreseen: Foreseen<'a, S>,
}

impl<'a, R: Reader> Forecast<'a, R> {
    pub fn new(table: &'a Table<R>) -> Self {
        Self {
            table,
            directions: Vec::new(),
        }
    }

    /// Takes the batch's segments in order. `number` is for `Foreseen::After`.
    pub fn see(
        &mut self,
        lookup: &Lookup,
        segment: &Segment,
        number: usize,
    ) -> Foreseen<'a, R::Stream> {
        if segment.rst() || !segment.can_open() {
            return Foreseen::Unknown;
        }
        let direction = self.direction(lookup);
        let (seq, piece) = (segment.seq(), segment.piece());
        let (next, end) = (*direction.next.get_or_insert(seq), seq.plus(piece.len()));
        if !segment.syn() && end.past(next) <= 0 {
            return Foreseen::Unknown;
        }
        if seq != next || piece.missing > 0 {
            direction.foreseen = Foreseen::Unknown;
        }
        if piece.is_empty() || matches!(direction.foreseen, Foreseen::Unknown) {
            return Foreseen::Unknown;
        }
        direction.next = Some(end);
        std::mem::replace(&mut direction.foreseen, Foreseen::After(number))
    }

    fn direction(&mut self, lookup: &Lookup) -> &mut Direction<'a, R::Stream> {
        let (key, sender) = (lookup.key, lookup.sender);
        let is_it = |it: &Direction<_>| it.key == key && it.sender == sender;
        let at = self.directions.iter().position(is_it).unwrap_or_else(|| {
            let flow = self.table.find(lookup);
            let (next, foreseen) = match flow.map(|flow| flow.plain_half(sender)) {
                None => (None, Foreseen::First),
                Some(None) => (None, Foreseen::Unknown),
                Some(Some(half)) => (half.next(), Foreseen::Next(half.stream())),
            };
            self.directions.push(Direction {
                key,
                sender,
                next,
                foreseen,
            });
            self.directions.len() - 1
        });
        &mut self.directions[at]
    }
}
