//! Undoes a body's content codings as it streams by.

use brotli_decompressor::{
    BrotliDecompressStream, BrotliResult, BrotliState, SliceWrapper, StandardAlloc,
};
use flate2::{Decompress, FlushDecompress, Status};

use super::head::Head;
use crate::protocol::bytes::{contains_caseless, take_up_to};
use crate::protocol::{Limits, Skip};

/// Labels lie, so this much of a body is tried as raw deflate before it is taken to be plain.
const TRIAL_BYTES: usize = 256;
/// What any body may expand to, whatever its ratio.
const FREE_EXPANSION: u64 = 1 << 20;
const INFLATE_STATE_BYTES: usize = 48 << 10;
/// The codec's output is passed on in pieces of this size.
const PIECE_BYTES: usize = 16 << 10;

type Brotli = BrotliState<StandardAlloc, StandardAlloc, StandardAlloc>;

/// Takes decoded bytes, or says why it takes no more.
type Out<'a> = &'a mut dyn FnMut(&[u8]) -> Result<(), Skip>;

enum Codec {
    /// Labelled gzip or deflate, with the bytes so far.
    Undecided(Vec<u8>),
    BrotliAhead,
    Inflate(Decompress),
    /// With the bits of its window's size.
    Brotli(Box<Brotli>, u8),
    Plain,
    Ended,
}

struct Layer {
    codec: Codec,
    taken: u64,
    given: u64,
}

pub struct Decoder {
    /// Outermost first.
    layers: Vec<Layer>,
    /// Bytes of the body as it was sent.
    taken: u64,
    /// More codings were named than may be undone.
    pub is_partial: bool,
}

#[derive(Clone, Copy)]
struct Bounds {
    /// The most that a layer may have given so far.
    expansion: u64,
    /// The most decoded bytes that are of any use.
    body: u64,
}

impl Decoder {
    pub fn for_body(head: &Head, limits: &Limits) -> Option<Self> {
        let names = head
            .raw_values("content-encoding")
            .flat_map(|value| value.split(|byte| b", ".contains(byte)));
        let mut layers: Vec<_> = names
            .filter_map(|name| match name {
                _ if name.eq_ignore_ascii_case(b"br") => Some(Codec::BrotliAhead),
                _ if contains_caseless(name, b"gzip") || contains_caseless(name, b"deflate") => {
                    Some(Codec::Undecided(Vec::new()))
                }
                _ => None,
            })
            .map(|codec| Layer {
                codec,
                taken: 0,
                given: 0,
            })
            .collect();
        let is_partial = layers.len() > limits.compression_layers;
        layers.reverse();
        layers.truncate(limits.compression_layers);
        layers.shrink_to_fit();
        (is_partial || !layers.is_empty()).then(|| Self {
            layers,
            taken: 0,
            is_partial,
        })
    }

    pub fn heap_bytes(&self) -> usize {
        let held = |layer: &Layer| match &layer.codec {
            Codec::Undecided(start) => start.capacity(),
            Codec::Inflate(_) => INFLATE_STATE_BYTES,
            Codec::Brotli(_, window_bits) => size_of::<Brotli>() + (1 << window_bits),
            _ => 0,
        };
        self.layers.capacity() * size_of::<Layer>() + self.layers.iter().map(held).sum::<usize>()
    }

    /// Decodes `data`, which `is_last` if no more is expected. On an error it returns the reason,
    /// with how much of `data` was left unread. `pieces` is working memory, which all bodies share.
    pub fn feed(
        &mut self,
        data: &[u8],
        is_last: bool,
        ratio: u64,
        body_limit: u64,
        pieces: &mut Vec<u8>,
        out: Out,
    ) -> Result<(), (Skip, usize)> {
        pieces.resize(pieces.len().max(self.layers.len() * PIECE_BYTES), 0);
        self.taken += data.len() as u64;
        let bounds = Bounds {
            expansion: self.taken.saturating_mul(ratio).max(FREE_EXPANSION),
            body: body_limit,
        };
        pass(&mut self.layers, pieces, data, is_last, bounds, out).map_err(|why| {
            let unread = self
                .layers
                .first()
                .map_or(0, |layer| self.taken - layer.taken);
            (why, data.len().min(unread as usize))
        })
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
    fn feed(
        &mut self,
        mut data: &[u8],
        is_last: bool,
        piece: &mut [u8],
        bounds: Bounds,
        out: Out,
    ) -> Result<(), Skip> {
        match &mut self.codec {
            Codec::Undecided(start) => {
                start.extend_from_slice(take_up_to(&mut data, (TRIAL_BYTES - start.len()) as u64));
                if start.is_empty() || (start.len() < TRIAL_BYTES && !is_last) {
                    return Ok(());
                }
                let start = std::mem::take(start);
                self.codec = sniff(&start, piece);
                self.decode(&start, piece, bounds, out)?;
            }
            Codec::BrotliAhead => {
                let Some(&first) = data.split_off_first() else {
                    return Ok(());
                };
                let (first, window_bits) = narrow_window(first, bounds.body);
                let state = Brotli::new_strict(
                    StandardAlloc::default(),
                    StandardAlloc::default(),
                    StandardAlloc::default(),
                );
                self.codec = Codec::Brotli(Box::new(state), window_bits);
                self.decode(&[first], piece, bounds, out)?;
            }
            _ => {}
        }
        self.decode(data, piece, bounds, out)
    }

    fn decode(
        &mut self,
        mut data: &[u8],
        piece: &mut [u8],
        bounds: Bounds,
        out: Out,
    ) -> Result<(), Skip> {
        let mut may_have_more = false;
        while !data.is_empty() || may_have_more {
            let (read, written, goes_on) = match &mut self.codec {
                Codec::Inflate(state) => inflate(state, data, piece),
                Codec::Brotli(state, _) => match unbrotli(state, data, piece) {
                    (_, written, BrotliResult::ResultFailure) => {
                        out(&piece[..written])?;
                        out(stranded(state))?;
                        return Err(Skip::Unparsed);
                    }
                    (read, written, end) => {
                        (read, written, !matches!(end, BrotliResult::ResultSuccess))
                    }
                },
                Codec::Plain => {
                    self.taken += data.len() as u64;
                    return out(data);
                }
                _ if data.is_empty() => break,
                _ => return Err(Skip::Unparsed),
            };
            data = &data[read..];
            self.taken += read as u64;
            self.given += written as u64;
            may_have_more = written == piece.len();
            if !goes_on || (read == 0 && written == 0 && !data.is_empty()) {
                self.codec = Codec::Ended;
            }
            out(&piece[..written])?;
            if self.given > bounds.expansion {
                return Err(Skip::ExpansionLimit);
            }
        }
        Ok(())
    }
}

/// The bytes read and written, and whether the stream goes on.
fn inflate(state: &mut Decompress, data: &[u8], piece: &mut [u8]) -> (usize, usize, bool) {
    let (read, written) = (state.total_in(), state.total_out());
    let status = state.decompress(data, piece, FlushDecompress::None);
    let goes_on = matches!(status, Ok(Status::Ok | Status::BufError));
    (
        (state.total_in() - read) as usize,
        (state.total_out() - written) as usize,
        goes_on,
    )
}

fn unbrotli(state: &mut Brotli, data: &[u8], piece: &mut [u8]) -> (usize, usize, BrotliResult) {
    let (mut read, mut written) = (0, 0);
    let result = BrotliDecompressStream(
        &mut data.len(),
        &mut read,
        data,
        &mut piece.len(),
        &mut written,
        piece,
        &mut 0,
        state,
    );
    (read.min(data.len()), written, result)
}

/// What a decoder that has failed had decoded, but will no longer hand out. A client may have been
/// sent those bytes by themselves, and so have used them.
fn stranded(state: &Brotli) -> &[u8] {
    let size = state.ringbuffer_size.max(0) as u64;
    let given = (state.partial_pos_out).saturating_sub(state.rb_roundtrips.saturating_mul(size));
    let decoded = size.min(state.pos.max(0) as u64);
    let window = state.ringbuffer.slice();
    window
        .get(given as usize..decoded as usize)
        .unwrap_or_default()
}

/// The codec for a body that starts so, and ends there if `start` is short.
fn sniff(start: &[u8], piece: &mut [u8]) -> Codec {
    match *start {
        [0x1f, 0x8b, ..] => return Codec::Inflate(Decompress::new_gzip(15)),
        [method, flags, ..]
            if method & 0x8f == 8 && u16::from_be_bytes([method, flags]) % 31 == 0 =>
        {
            return Codec::Inflate(Decompress::new(true));
        }
        _ => {}
    }
    let mut trial = Decompress::new(false);
    let status = trial.decompress(start, piece, FlushDecompress::None);
    let is_deflate = match status {
        Ok(Status::StreamEnd) => !start.is_ascii() || trial.total_in() == start.len() as u64,
        Ok(_) => !start.is_ascii(),
        Err(_) => false,
    };
    trial.reset(false);
    if is_deflate {
        Codec::Inflate(trial)
    } else {
        Codec::Plain
    }
}

/// Rewrites a brotli stream's first byte to ask for a window that just holds `useful` bytes, and
/// returns the window's bits too. Those bytes decode the same, and a few bytes of input can no
/// longer make the decoder fill 16 MiB before it yields any.
fn narrow_window(first: u8, useful: u64) -> (u8, u8) {
    let asked = first >> 1 & 7;
    if first & 1 == 0 || asked == 0 {
        return (first, 17);
    }
    let enough = (1..asked)
        .find(|size| (1 << (17 + size)) / 2 > useful)
        .unwrap_or(asked);
    (first & !0x0e | enough << 1, 17 + enough)
}
