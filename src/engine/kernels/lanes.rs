//! What all forms of rows have in common: one input, walked as several lanes at once.

use std::iter::StepBy;
use std::ops::Range;

use super::Kernel;

/// States are searched for marks this many at a time.
pub const MARKS: usize = u64::BITS as usize;

pub trait Lanes: 'static {
    type State: Copy + Default + PartialEq;

    fn step(&self, state: Self::State, byte: u8) -> Self::State;
    fn is_marked(&self, state: Self::State) -> bool;
    /// Sets a bit for each state that is marked.
    fn marks(&self, _: Kernel, states: &[[Self::State; MARKS]], marks: &mut [u64]) {
        super::scalar::marks(states, marks, |state| self.is_marked(state));
    }
    /// Divides the stage, which is not empty, into lanes, and walks each from `start`.
    fn walk(&self, kernel: Kernel, start: Self::State, stage: &mut Stage<Self::State>) -> Seams;
}

/// Bytes to walk, and the state after each.
#[derive(Default)]
pub struct Stage<State> {
    pub bytes: Vec<u8>,
    /// After a walk, this goes on at least to the end of the word of marks that follows the last byte.
    pub trace: Vec<State>,
}

impl<State: Copy + Default> Stage<State> {
    /// Pads it to `length`, and gives that much.
    pub(super) fn padded(&mut self, length: usize) -> (&[u8], &mut [State]) {
        self.bytes.resize(length, 0);
        let room = (length / MARKS + 1) * MARKS;
        (self.trace).resize(room.max(self.trace.len()), State::default());
        (&self.bytes, &mut self.trace[..length])
    }
}

/// The places in a trace at which one lane gives way to the next.
pub type Seams = StepBy<Range<usize>>;

type Walk<R> = fn(&R, <R as Lanes>::State, &[u8], &mut [<R as Lanes>::State]);

/// A walk needs its lanes' length as a constant, as no register is left for it.
macro_rules! walks {
    ($($length:literal)*) => { &[$(($length, Self::walk_parts::<$length>)),*] };
}

/// Lanes of scalar loads, a few at a time.
pub trait Unrolled: Lanes + Sized {
    const LANES: usize;
    /// Each lane has to be mended, so they are few and long, and there are lengths enough to leave little
    /// padding. No long one is a power of two, or all lanes would compete for the same cache sets.
    const WALKS: &[(usize, Walk<Self>)] = walks!(
        16 32 48 72 96 144 192 240 288 336 384 432 480 528 576 672 768 864 960 1056 1152 1248 1344
        1440 1536 1632 1728 1824 1920 2016 2112
    );

    /// Walks each of the `LANES` parts of `input`, `LENGTH` bytes long, from `start`, and notes every
    /// state in `trace`.
    fn walk_parts<const LENGTH: usize>(
        &self,
        start: Self::State,
        input: &[u8],
        trace: &mut [Self::State],
    );

    fn walk_unrolled(&self, start: Self::State, stage: &mut Stage<Self::State>) -> Seams {
        let (bytes, longest) = (stage.bytes.len(), Self::WALKS[Self::WALKS.len() - 1].0);
        let lanes = Self::LANES * bytes.div_ceil(Self::LANES * longest);
        let (stride, walk) = Self::WALKS[Self::WALKS.partition_point(|it| lanes * it.0 < bytes)];
        let (input, trace) = stage.padded(lanes * stride);
        for at in (0..input.len()).step_by(Self::LANES * stride) {
            walk(self, start, &input[at..], &mut trace[at..]);
        }
        (stride..input.len()).step_by(stride)
    }
}
