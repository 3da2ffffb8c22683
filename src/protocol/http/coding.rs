//! Undoes a body's content codings as it streams by.

use super::codec::{Codec, Out, TRIAL_BYTES};
use super::head::{Head, is_space};
use crate::protocol::bytes::{contains_caseless, take_up_to};
use crate::protocol::{Limits, Skip, Skipped};

/// What any body may expand to, whatever its ratio.
const FREE_EXPANSION: u64 = 1 << 20;
/// The codec's output is passed on in pieces of this size.
const PIECE_BYTES: usize = 16 << 10;

/// Codings that some peers undo and we do not. Other names are mistakes, which peers ignore.
#[rustfmt::skip]
const FOREIGN: [&str; 11] = [
    "zstd", "lzma", "xz", "bzip2", "compress", "x-compress", "dcb", "dcz", "sdch", "exi", "aes128gcm",
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Label {
    /// Or deflate, which is told from it by the bytes.
    Gzip,
    Brotli,
    Foreign,
}

struct Layer {
    label: Label,
    /// Held back until there is enough of it to choose the codec by.
    start: Vec<u8>,
    codec: Option<Codec>,
    taken: u64,
    given: u64,
}

#[derive(Default)]
pub struct Decoder {
    /// Outermost first.
    layers: Vec<Layer>,
    /// Bytes of the body as it was sent.
    taken: u64,
    /// How many of those had come when no layer last held any back.
    settled: u64,
    /// Why a coding stays as it is, so that every byte counts as skipped.
    shortfall: Option<Skip>,
}

#[derive(Clone, Copy)]
struct Bounds {
    /// The most that a layer may have given so far.
    expansion: u64,
    /// The most decoded bytes that are of any use.
    body: u64,
}

/// The codings that a field names, innermost first.
fn labels(head: &Head, field: &'static str) -> impl Iterator<Item = Label> {
    let is_separator = |byte: &u8| *byte == b',' || is_space(byte);
    let names = (head.raw_values(field)).flat_map(move |value| value.split(is_separator));
    names.filter_map(|name| {
        let is = |other: &str| name.eq_ignore_ascii_case(other.as_bytes());
        if contains_caseless(name, b"gzip") || contains_caseless(name, b"deflate") {
            Some(Label::Gzip)
        } else if is("br") {
            Some(Label::Brotli)
        } else {
            FOREIGN.into_iter().any(is).then_some(Label::Foreign)
        }
    })
}

impl Decoder {
    pub fn for_body(head: &Head, limits: &Limits) -> Option<Self> {
        // Most peers ignore a compressing transfer coding, so undoing it could hide their body.
        let mut has_foreign = labels(head, "transfer-encoding").next().is_some();
        let mut layers = Vec::new();
        for label in labels(head, "content-encoding") {
            match label {
                Label::Foreign => has_foreign = true,
                _ => layers.push(Layer::new(label)),
            }
        }
        let shortfall = match layers.len() > limits.compression_layers {
            true => Some(Skip::ExpansionLimit),
            false => has_foreign.then_some(Skip::Unparsed),
        };
        layers.reverse();
        layers.truncate(limits.compression_layers);
        layers.shrink_to_fit();
        (shortfall.is_some() || !layers.is_empty()).then(|| Self {
            layers,
            shortfall,
            ..Self::default()
        })
    }

    /// For bytes past a body's declared end, or without a head. They are taken as they are, but may be coded.
    pub fn for_strays(head: &Head) -> Option<Self> {
        let is_coded = labels(head, "content-encoding").next().is_some();
        (is_coded || head.is_missing()).then(|| Self {
            shortfall: Some(Skip::Unparsed),
            ..Self::default()
        })
    }

    pub fn heap_bytes(&self) -> usize {
        let held =
            |it: &Layer| it.start.capacity() + it.codec.as_ref().map_or(0, Codec::heap_bytes);
        self.layers.capacity() * size_of::<Layer>() + self.layers.iter().map(held).sum::<usize>()
    }

    /// Decodes `data`, which `is_last` if no more is expected. Returns the reason if it cannot go
    /// on. `pieces` is working memory, which all bodies share. Bytes as they were sent go to
    /// `skipped` if not all that they stand for has gone `out`.
    pub fn feed(
        &mut self,
        (data, is_last): (&[u8], bool),
        (ratio, body_limit): (u64, u64),
        pieces: &mut Vec<u8>,
        skipped: &mut Skipped,
        out: Out,
    ) -> Result<(), Skip> {
        pieces.resize(pieces.len().max(self.layers.len() * PIECE_BYTES), 0);
        self.taken += data.len() as u64;
        let bounds = Bounds {
            expansion: self.taken.saturating_mul(ratio).max(FREE_EXPANSION),
            body: body_limit,
        };
        let result = pass(&mut self.layers, pieces, data, is_last, bounds, out);
        match (self.shortfall, result) {
            (Some(why), _) => skipped[why] += data.len() as u64,
            (None, Err(why)) => skipped[why] += self.unfinished(),
            (None, Ok(())) if self.layers.iter().all(|it| it.start.is_empty()) => {
                self.settled = self.taken
            }
            (None, Ok(())) => {}
        }
        result
    }

    /// The bytes that an error has left unread. A codec may read all before it gives anything, so
    /// if there are none, it is those that were being decoded.
    fn unfinished(&self) -> u64 {
        let read = self.layers.first().map(|layer| layer.taken);
        self.taken - (read.filter(|&read| read < self.taken)).unwrap_or(self.settled)
    }
}

fn pass(
    layers: &mut [Layer],
    pieces: &mut [u8],
    data: &[u8],
    is_last: bool,
    bounds: Bounds,
    out: Out,
) -> Result<(), Skip> {
    let Some((layer, inner)) = layers.split_first_mut() else {
        return out(data);
    };
    let (piece, pieces) = pieces.split_at_mut(PIECE_BYTES);
    let mut next = |data: &[u8]| pass(inner, pieces, data, false, bounds, out);
    let result = layer.feed(data, is_last, piece, bounds, &mut next);
    // What an inner layer holds back is released even if this one has failed.
    if is_last || result == Err(Skip::Unparsed) {
        pass(inner, pieces, &[], true, bounds, out)?;
    }
    result
}

impl Layer {
    fn new(label: Label) -> Self {
        Self {
            label,
            start: Vec::new(),
            codec: None,
            taken: 0,
            given: 0,
        }
    }

    fn feed(
        &mut self,
        mut data: &[u8],
        is_last: bool,
        piece: &mut [u8],
        bounds: Bounds,
        out: Out,
    ) -> Result<(), Skip> {
        if self.codec.is_none() {
            let more = take_up_to(&mut data, (TRIAL_BYTES - self.start.len()) as u64);
            self.start.extend_from_slice(more);
            if self.start.len() == TRIAL_BYTES || is_last && !self.start.is_empty() {
                self.begin(piece, bounds, out)?;
            }
        }
        self.decode(data, piece, bounds, out)
    }

    /// Chooses the codec. What fails before it has given a byte is taken to be plain.
    fn begin(&mut self, piece: &mut [u8], bounds: Bounds, out: Out) -> Result<(), Skip> {
        let mut start = std::mem::take(&mut self.start);
        let first = start[0];
        self.codec = Some(match self.label {
            Label::Brotli => Codec::brotli(&mut start[0], bounds.body),
            _ => Codec::sniff(&start, piece),
        });
        match self.decode(&start, piece, bounds, out) {
            Err(Skip::Unparsed) if self.given == 0 => {
                (self.codec, self.taken, start[0]) = (Some(Codec::Plain), 0, first);
                self.decode(&start, piece, bounds, out)
            }
            result => result,
        }
    }

    fn decode(
        &mut self,
        data: &[u8],
        piece: &mut [u8],
        bounds: Bounds,
        out: Out,
    ) -> Result<(), Skip> {
        let Some(codec) = &mut self.codec else {
            return Ok(());
        };
        let mut unread = data;
        let result = codec.decode(&mut unread, piece, &mut |decoded| {
            self.given += decoded.len() as u64;
            out(decoded)?;
            match self.given > bounds.expansion {
                true => Err(Skip::ExpansionLimit),
                false => Ok(()),
            }
        });
        self.taken += (data.len() - unread.len()) as u64;
        result
    }
}
