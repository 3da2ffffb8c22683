//! The decompressors, behind one kind of step.

use brotli_decompressor::{
    BrotliDecompressStream, BrotliResult, BrotliState, SliceWrapper, StandardAlloc,
};
use flate2::{Decompress, FlushDecompress, Status};

use super::gzip::{self, Framing};
use crate::protocol::Skip;

/// Labels lie, so this much of a body is tried before it is taken to be coded or plain.
pub const TRIAL_BYTES: usize = 256;
const INFLATE_STATE_BYTES: usize = 48 << 10;

type Brotli = BrotliState<StandardAlloc, StandardAlloc, StandardAlloc>;

/// Takes decoded bytes, or says why it takes no more.
pub type Out<'a> = &'a mut dyn FnMut(&[u8]) -> Result<(), Skip>;

pub enum Codec {
    Inflate(Decompress),
    /// With the framing in hand, unless it is within a member's deflate stream.
    Gzip(Decompress, Option<Framing>),
    /// With the bits of its window's size.
    Brotli(Box<Brotli>, u8),
    Plain,
    Ended,
}

impl Codec {
    /// For a body that is labelled gzip or deflate and starts so. It ends there if `start` is short.
    pub fn sniff(start: &[u8], piece: &mut [u8]) -> Self {
        if let [method, flags, ..] = *start
            && method & 0x8f == 8
            && u16::from_be_bytes([method, flags]) % 31 == 0
        {
            return Self::Inflate(Decompress::new(true));
        }
        let mut state = Decompress::new(false);
        if start.starts_with(&gzip::MAGIC) {
            return Self::Gzip(state, Some(Framing::default()));
        }
        // A little text often passes for the start of a deflate stream.
        let is_deflate = match state.decompress(start, piece, FlushDecompress::None) {
            Ok(Status::StreamEnd) => !start.is_ascii() || state.total_in() == start.len() as u64,
            Ok(_) => !start.is_ascii() || start.len() == TRIAL_BYTES,
            Err(_) => false,
        };
        state.reset(false);
        if is_deflate {
            Self::Inflate(state)
        } else {
            Self::Plain
        }
    }

    /// For a body of which no more than `useful` bytes are wanted. Rewrites its `first` byte.
    pub fn brotli(first: &mut u8, useful: u64) -> Self {
        let (narrowed, window_bits) = narrow_window(*first, useful);
        *first = narrowed;
        let state = Brotli::new_strict(
            StandardAlloc::default(),
            StandardAlloc::default(),
            StandardAlloc::default(),
        );
        Self::Brotli(Box::new(state), window_bits)
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Inflate(_) | Self::Gzip(..) => INFLATE_STATE_BYTES,
            Self::Brotli(_, window_bits) => size_of::<Brotli>() + (1 << window_bits),
            Self::Plain | Self::Ended => 0,
        }
    }

    /// Decodes all of `data`, a `piece` at a time. On an error, `data` is left at what was not read.
    pub fn decode(&mut self, data: &mut &[u8], piece: &mut [u8], out: Out) -> Result<(), Skip> {
        let mut may_have_more = false;
        while !data.is_empty() || may_have_more {
            let (read, written) = match self {
                Self::Gzip(_, place @ Some(_)) => {
                    match place.as_mut().and_then(|framing| framing.pass(data)) {
                        Some(true) => *place = None,
                        Some(false) => *self = Self::Ended,
                        None => {}
                    }
                    may_have_more = false;
                    continue;
                }
                Self::Inflate(state) | Self::Gzip(state, None) => {
                    let (read, written, status) = inflate(state, data, piece);
                    match (status, &mut *self) {
                        (Some(Status::Ok | Status::BufError), _) => {}
                        (Some(Status::StreamEnd), Self::Gzip(state, framing)) => {
                            state.reset(false);
                            *framing = Some(Framing::after_member());
                        }
                        _ => *self = Self::Ended,
                    }
                    (read, written)
                }
                Self::Brotli(state, _) => {
                    let (read, written, result) = unbrotli(state, data, piece);
                    match result {
                        BrotliResult::ResultFailure => {
                            out(&piece[..written])?;
                            out(stranded(state))?;
                            return Err(Skip::Unparsed);
                        }
                        BrotliResult::ResultSuccess => *self = Self::Ended,
                        _ => {}
                    }
                    (read, written)
                }
                Self::Plain => return out(std::mem::take(data)),
                Self::Ended if data.is_empty() => break,
                Self::Ended => return Err(Skip::Unparsed),
            };
            *data = &data[read..];
            may_have_more = written == piece.len();
            let is_framing = matches!(self, Self::Gzip(_, Some(_)));
            if read == 0 && written == 0 && !data.is_empty() && !is_framing {
                *self = Self::Ended;
            }
            out(&piece[..written])?;
        }
        Ok(())
    }
}

/// The bytes read and written, and the status unless it has failed.
fn inflate(
    state: &mut Decompress,
    data: &[u8],
    piece: &mut [u8],
) -> (usize, usize, Option<Status>) {
    let (read, written) = (state.total_in(), state.total_out());
    let status = state.decompress(data, piece, FlushDecompress::None);
    (
        (state.total_in() - read) as usize,
        (state.total_out() - written) as usize,
        status.ok(),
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
