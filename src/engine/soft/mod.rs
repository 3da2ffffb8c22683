//! The image, indexed for a CPU.

mod alarms;
mod anchored;
mod bit_nfa;
mod buckets;
mod effclip;
mod ending;
mod exits;
mod floating;
mod grams;
mod lexicon;
mod majority;
mod packed;
mod rows;
mod sentries;
mod sifter;
mod trace;
mod unpacked;
mod walker;

use std::sync::OnceLock;

pub use anchored::Anchored;
pub use bit_nfa::{BitNfa, Live};
pub use floating::{Floating, Preview};
pub use lexicon::{Lexicon, Padding, Search};
pub use majority::packing_without_deferment;
pub use packed::Packing;
pub use sentries::Posts;
pub use trace::Trace;
pub use walker::Walker;

use super::kernels::Kernel;
use crate::image::{Bank, Image, Nfa};
use alarms::Alarms;
use effclip::Effort;
use ending::Ending;
use sentries::Sentries;

/// More than 16 MiB of full rows gain too little on packed ones to be worth their memory.
const MOST_CELLS: usize = 8 << 20;

pub struct Soft {
    pub floating: Vec<Floating>,
    pub anchored: Vec<Anchored>,
    pub sentries: Sentries,
    /// Only if the floating head has entries for calm streams.
    pub alarms: Option<Alarms>,
    /// Most tails never wake, so each is indexed when it first does.
    walkers: Vec<OnceLock<Box<Walker>>>,
    endings: Vec<OnceLock<Option<Box<Ending>>>>,
    bit_nfas: Vec<OnceLock<Option<Box<BitNfa>>>>,
}

impl Soft {
    /// The scalar backend keeps every row packed, which is the smallest form.
    pub fn new(image: &Image, kernel: Kernel) -> Self {
        let most_cells = if matches!(kernel, Kernel::Scalar) {
            0
        } else {
            MOST_CELLS
        };
        let (anchored, floating): (Vec<_>, Vec<_>) =
            image.heads.iter().partition(|head| head.is_anchored());
        // The entries for calm streams are one head's, and leave the circuit's rules out.
        let suits = floating.len() == 1 && (image.circuit.is_none() || kernel.has_bitstreams());
        let calm = image.calm.as_ref().filter(|_| suits);
        let alarms = calm.and_then(|calm| Alarms::new(image, calm));
        let for_calm = alarms.as_ref().and(calm).map(|it| &it.beginnings[..]);
        Self {
            alarms,
            floating: floating
                .into_iter()
                .map(|head| Floating::new(head, for_calm, kernel, effort(image), most_cells))
                .collect(),
            sentries: Sentries::new(image),
            anchored: anchored
                .into_iter()
                .map(|head| Anchored::new(&head.bank))
                .collect(),
            walkers: image.tails.iter().map(|_| OnceLock::new()).collect(),
            endings: image.tails.iter().map(|_| OnceLock::new()).collect(),
            bit_nfas: image.tails.iter().map(|_| OnceLock::new()).collect(),
        }
    }

    #[inline]
    pub fn bit_nfa(&self, index: u32, nfa: &Nfa) -> Option<&BitNfa> {
        self.bit_nfas[index as usize]
            .get_or_init(|| BitNfa::new(nfa).map(Box::new))
            .as_deref()
    }

    #[inline]
    pub fn ending(&self, image: &Image, index: u32) -> Option<&Ending> {
        let build = || Ending::new(image.tails[index as usize].bank()?).map(Box::new);
        self.endings[index as usize].get_or_init(build).as_deref()
    }

    #[inline]
    pub fn walker(&self, index: u32, bank: &Bank, always_awake: bool) -> &Walker {
        self.walkers[index as usize].get_or_init(|| Box::new(Walker::new(bank, !always_awake)))
    }
}

/// The last percent of density can take a second, which is only worth it for a set in one DFA.
fn effort(image: &Image) -> Effort {
    if image.tails.is_empty() && image.keys.is_empty() {
        Effort::Thorough
    } else {
        Effort::OneSweep
    }
}

/// The size of all the image's rows, once packed.
pub fn packing(image: &Image) -> Packing {
    image
        .banks()
        .map(|bank| floating::pack(bank, effort(image)).packing)
        .sum()
}
