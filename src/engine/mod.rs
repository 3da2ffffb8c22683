//! Runs an image over streams of bytes.
//!
//! The backends differ only in how they take a bank from state to state: `model` by TCAM lookups,
//! `soft` by vectors and packed rows. Keys, queues, tails and confirmation are the same for all.

mod actions;
mod agenda;
mod arbiter;
mod circuit;
mod confirm;
mod errands;
mod event;
mod kernels;
mod keys;
mod legs;
mod marks;
mod model;
mod nfa;
mod offload;
mod places;
mod references;
mod rehearsal;
mod reports;
mod run;
mod runner;
mod sampler;
mod scanner;
pub mod search;
mod soft;
mod spans;
mod spotter;
mod stream;
mod tails;
#[cfg(test)]
mod tests;
mod trip;

use std::cell::Cell;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use anyhow::Context;
use indexmap::IndexSet;
use smallvec::SmallVec;

pub use offload::{Sequel, offload};
pub use scanner::Scanner;
pub use soft::{Lexicon, Packing, Padding, packing, packing_without_deferment};
pub use spotter::Spotter;
pub use stream::Stream;

use crate::image::{Bank, Circuit, Image, Machine, NO_ACTIONS, Probe};
use agenda::Agenda;
use arbiter::Arbiter;
use event::Event;
use kernels::{Finder, Kernel, Lookahead};
use marks::SparseBits;
use model::{Model, Strides};
use soft::{BitNfa, Soft, Walker};
use spans::{FOREVER, Span};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Backend {
    /// The fastest that this CPU runs
    #[default]
    Auto,
    Scalar,
    Avx2,
    Avx512,
    Neon,
    /// A first-match TCAM, entry by entry
    Model,
    /// A hardware TCAM, named by --device
    Device,
}

impl Backend {
    fn resolved(self) -> Self {
        if self != Self::Auto {
            return self;
        }
        let mut vectors = [Self::Avx512, Self::Avx2, Self::Neon].into_iter();
        let widest = vectors.find(|it| it.kernel().is_ok());
        widest.unwrap_or(Self::Scalar)
    }

    fn kernel(self) -> anyhow::Result<Kernel> {
        match self {
            Self::Avx512 => Kernel::avx512()
                .context("this CPU lacks AVX-512 with VBMI; leave --backend at auto"),
            Self::Avx2 => Kernel::avx2().context("this CPU lacks AVX2; leave --backend at auto"),
            Self::Neon => Kernel::neon().context("this CPU lacks NEON; leave --backend at auto"),
            _ => Ok(Kernel::Scalar),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub backend: Backend,
    /// The most bytes of a stream that are kept for confirming.
    pub confirm_window: usize,
    /// The most steps for one confirmation.
    pub confirm_limit: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            backend: Backend::Auto,
            confirm_window: 16 << 10,
            confirm_limit: 10_000_000,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Match {
    /// The offset in the stream just past the match.
    pub end: u64,
    /// An index into `Image::rules`.
    pub rule: u32,
}

/// Counts since they were last taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// TCAM lookups by their stride, 1 to 7: all on `model`, a sample on `soft`.
    pub strides: Strides,
    /// Times that a possible match was put to the test.
    pub confirmations: u64,
    /// Possible matches left undecided because they reach outside the window.
    pub undecided_window: u64,
    /// Possible matches left undecided for want of steps.
    pub undecided_limit: u64,
    pub device: crate::device::Counts,
}

/// An image, indexed for one backend. Threads share it, and each has a `Scanner`.
pub struct Engine {
    /// Where a circuit runs, without the actions that it stands in for.
    image: Image,
    /// In that case, the image as it was given.
    whole: Option<Box<Image>>,
    circuit: Option<circuit::Program>,
    settings: Settings,
    kernel: Kernel,
    /// Absent on `model`.
    soft: Option<Soft>,
    head_models: Vec<Model>,
    /// Only on `model`.
    tail_models: Vec<Model>,
    starts: SmallVec<[u32; 4]>,
    always_awake: Vec<u32>,
    agenda: Agenda,
    /// For each tail, the keys that it or the tails behind it store.
    feeds: Vec<SparseBits>,
    /// For each key, which of `clearers` finds the bytes that end its gap.
    clearer_of: Vec<u32>,
    clearers: Vec<Finder>,
    /// For each tail and each key. `model` looks at no bytes ahead, and so checks them.
    tail_lookaheads: Vec<Lookahead>,
    key_lookaheads: Vec<Lookahead>,
    /// For each rule that needs confirming, its arbiter, compiled when first needed.
    arbiters: Vec<Option<Box<OnceLock<Option<Arbiter>>>>>,
    confirms: bool,
    /// Only on `device`, which is otherwise `model`.
    offload: OnceLock<Arc<offload::Offload>>,
}

/// What follows a piece.
#[derive(Clone, Copy, PartialEq, Eq)]
enum After {
    More,
    /// The stream has ended, as far as anyone knows.
    End,
    /// The stream has ended, and will not be used again.
    Nothing,
}

/// The bytes of a stream that are in hand.
struct Piece<'a> {
    engine: &'a Engine,
    data: &'a [u8],
    start: u64,
    after: After,
    /// The latest search for a clearing byte, which many keys repeat: the class, from where, and its answer.
    last_clearing: Cell<(u32, u64, u64)>,
}

impl<'a> Piece<'a> {
    #[inline]
    fn new(engine: &'a Engine, data: &'a [u8], start: u64, after: After) -> Self {
        Self {
            engine,
            data,
            start,
            after,
            last_clearing: Cell::new((u32::MAX, 0, 0)),
        }
    }

    /// Whether the tail, woken at `at`, would be back at rest within the piece before it did anything.
    #[inline]
    fn is_futile(&self, tail: u32, at: u64) -> bool {
        let engine = self.engine;
        let ending = (engine.soft.as_ref()).and_then(|soft| soft.ending(&engine.image, tail));
        ending.is_some_and(|it| it.rules_out(engine.kernel, self.bytes(at..self.end())))
    }

    #[inline]
    fn ends_stream(&self) -> bool {
        self.after != After::More
    }

    #[inline]
    fn end(&self) -> u64 {
        self.start + self.data.len() as u64
    }

    #[inline]
    fn bytes(&self, offsets: Range<u64>) -> &[u8] {
        &self.data[(offsets.start - self.start) as usize..(offsets.end - self.start) as usize]
    }

    /// What is left of `at` from the first offset at which the bytes ahead pass.
    #[inline(always)]
    fn promising(&self, lookahead: &Lookahead, at: Span) -> Option<Span> {
        let ahead = &self.data[(at.from - self.start) as usize..];
        if at.from == at.to || lookahead.is_empty() {
            return lookahead.passes(ahead).then_some(at);
        }
        let skipped = self
            .engine
            .kernel
            .seek(lookahead, ahead, (at.to - at.from) as usize + 1)?;
        Some(Span {
            from: at.from + skipped as u64,
            ..at
        })
    }

    /// The offset of the first byte from `from` on that ends the key's gap, or `FOREVER`.
    #[inline]
    fn clearing(&self, key: u32, from: u64) -> u64 {
        let clearer = self.engine.clearer_of[key as usize];
        let finder = &self.engine.clearers[clearer as usize];
        let (known, from_then, found) = self.last_clearing.get();
        if finder.is_empty() || (known == clearer && (from_then..=found).contains(&from)) {
            return if finder.is_empty() { FOREVER } else { found };
        }
        let data = self.bytes(from..self.end());
        let skipped = if data.first().is_some_and(|&byte| finder.contains(byte)) {
            Some(0)
        } else {
            self.engine.kernel.find(finder, data)
        };
        let found = skipped.map_or(FOREVER, |skipped| from + skipped as u64);
        self.last_clearing.set((clearer, from, found));
        found
    }
}

impl Engine {
    pub fn new(image: Image, settings: Settings) -> anyhow::Result<Arc<Self>> {
        let backend = settings.backend.resolved();
        let is_model = matches!(backend, Backend::Model | Backend::Device);
        let kernel = backend.kernel()?;
        let given = image.circuit.as_ref().filter(|_| kernel.has_bitstreams());
        let circuit = given.map(|circuit| circuit::Program::new(circuit, image.every_match));
        let (image, whole) = match given {
            Some(circuit) => (circuit::pruned(&image, circuit), Some(Box::new(image))),
            None => (image, None),
        };
        let mut classes = IndexSet::new();
        let clearer_of = image
            .keys
            .iter()
            .map(|key| classes.insert_full(key.class).0 as u32)
            .collect();
        let arbiters: Vec<_> = image
            .plans
            .iter()
            .map(|plan| plan.confirmation.as_ref().map(|_| Box::default()))
            .collect();
        let soft = (!is_model).then(|| Soft::new(&image, kernel));
        let has_sentry = |tail: u32| soft.iter().any(|soft| soft.sentries.stand_in_for(tail));
        let always_awake = (0..image.tails.len() as u32)
            .filter(|&tail| image.tails[tail as usize].always_awake && !has_sentry(tail))
            .collect();
        let lookahead = |probes: &[Probe]| Lookahead::new(if is_model { &[] } else { probes });
        Ok(Arc::new(Self {
            tail_lookaheads: image
                .tails
                .iter()
                .map(|tail| lookahead(&tail.lookahead))
                .collect(),
            key_lookaheads: image
                .keys
                .iter()
                .map(|key| lookahead(&key.lookahead))
                .collect(),
            settings: Settings {
                backend,
                ..settings
            },
            kernel,
            soft,
            head_models: image
                .heads
                .iter()
                .map(|head| Model::new(&head.bank))
                .collect(),
            tail_models: image
                .tails
                .iter()
                .filter(|_| is_model)
                .map(|tail| tail.bank().map(Model::new).unwrap_or_default())
                .collect(),
            starts: image.heads.iter().map(|head| head.bank.start).collect(),
            always_awake,
            agenda: Agenda::new(&image, !is_model),
            feeds: keys::fed_by_tails(&image),
            clearer_of,
            clearers: classes
                .into_iter()
                .map(|class| Finder::new(!class))
                .collect(),
            confirms: arbiters.iter().any(Option::is_some),
            arbiters,
            offload: OnceLock::new(),
            image,
            whole,
            circuit,
        }))
    }

    pub fn image(&self) -> &Image {
        self.whole.as_deref().unwrap_or(&self.image)
    }

    /// The circuit, if this backend runs one.
    #[inline]
    fn circuit(&self) -> Option<(&Circuit, &circuit::Program)> {
        self.image.circuit.as_ref().zip(self.circuit.as_ref())
    }

    /// Whether something besides the heads looks at every byte, until it retires.
    #[inline]
    fn watches(&self) -> bool {
        !self.always_awake.is_empty() | self.circuit.is_some()
    }

    /// The backend in use; never `Auto`.
    pub fn backend(&self) -> Backend {
        self.settings.backend
    }

    /// What happens before a stream's first byte.
    fn start_event(&self) -> Option<Event> {
        let actions = self.image.on_start;
        (actions != NO_ACTIONS).then_some(Event::at(0, actions))
    }

    fn arbiter(&self, rule: u32) -> Option<&Arbiter> {
        let compile = || Arbiter::new(self.image.plans[rule as usize].confirmation.as_ref()?);
        self.arbiters[rule as usize]
            .as_ref()?
            .get_or_init(compile)
            .as_ref()
    }

    /// Takes a head through `data` step by step: any head on `model`, an anchored one on `soft`.
    #[inline]
    fn walk_head(
        &self,
        index: usize,
        mut state: u32,
        data: &[u8],
        events: &mut Vec<Event>,
        strides: &mut Strides,
    ) -> u32 {
        let (head, mut at) = (&self.image.heads[index], 0);
        let table = match &self.soft {
            Some(soft) => Table::Soft(
                &soft.anchored[index - soft.floating.len()].walker,
                self.kernel,
            ),
            None => match self.offload.get() {
                Some(offload) => Table::Soft(&offload.stand_ins[index], self.kernel),
                None => Table::Model(&self.head_models[index], &head.bank),
            },
        };
        while at < data.len() && !head.is_done(state) {
            let (next, taken) = table.advance(state, 0, &data[at..], strides);
            (state, at) = (next, at + taken);
            let actions = head.bank.states[state as usize].on_arrival;
            if actions != NO_ACTIONS {
                let first = at as u32;
                at += table.repeats((state, 0), state, &data[at..]);
                events.push(Event {
                    first,
                    last: at as u32,
                    actions,
                });
            }
        }
        state
    }

    #[inline]
    fn tail_table<'a>(&'a self, index: u32, bank: &'a Bank) -> Table<'a> {
        match &self.soft {
            Some(soft) => Table::Soft(
                soft.walker(index, bank, self.image.tails[index as usize].always_awake),
                self.kernel,
            ),
            None => Table::Model(&self.tail_models[index as usize], bank),
        }
    }

    /// `model` runs every NFA with counting sets, and so checks the bit-parallel form.
    #[inline]
    fn bit_nfa(&self, index: u32) -> Option<&BitNfa> {
        let Machine::Nfa(nfa) = &self.image.tails[index as usize].machine else {
            return None;
        };
        self.soft.as_ref()?.bit_nfa(index, nfa)
    }
}

/// One bank, as the backend walks it.
enum Table<'a> {
    Soft(&'a Walker, Kernel),
    Model(&'a Model, &'a Bank),
}

impl Table<'_> {
    /// Takes at least one byte of `data`, and goes no further than the next state that acts, counts
    /// or has finished. Returns the state and the bytes taken.
    #[inline]
    fn advance(&self, state: u32, status: u8, data: &[u8], strides: &mut Strides) -> (u32, usize) {
        match self {
            Self::Soft(walker, kernel) => walker.advance(*kernel, state, status, data),
            Self::Model(model, bank) => model.lookup(bank, state, status, data, strides),
        }
    }

    /// How many bytes of `data` are known each to lead `from` a state and status to the state `to`.
    #[inline]
    fn repeats(&self, from: (u32, u8), to: u32, data: &[u8]) -> usize {
        match self {
            Self::Soft(walker, _) => walker.repeats(from, to, data),
            Self::Model(..) => 0,
        }
    }
}
