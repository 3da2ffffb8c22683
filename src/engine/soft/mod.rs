//! The image, indexed for a CPU.

mod bit_nfa;
mod buckets;
mod effclip;
mod floating;
mod grams;
mod majority;
mod packed;
mod rows;
mod trace;
mod unpacked;
mod walker;

use std::sync::OnceLock;

pub use bit_nfa::{BitNfa, Live};
pub use floating::{Floating, Preview};
pub use majority::packing_without_deferment;
pub use packed::Packing;
pub use walker::Walker;

use crate::image::{Bank, Image, Nfa};

pub struct Soft {
    pub floating: Vec<Floating>,
    pub anchored: Vec<Walker>,
    /// Most tails never wake, so each is indexed when it first does.
    walkers: Vec<OnceLock<Box<Walker>>>,
    bit_nfas: Vec<OnceLock<Option<Box<BitNfa>>>>,
}

impl Soft {
    pub fn new(image: &Image) -> Self {
        let (anchored, floating): (Vec<_>, Vec<_>) =
            image.heads.iter().partition(|head| head.is_anchored());
        Self {
            floating: floating.into_iter().map(Floating::new).collect(),
            anchored: anchored
                .into_iter()
                .map(|head| Walker::new(&head.bank, true))
                .collect(),
            walkers: image.tails.iter().map(|_| OnceLock::new()).collect(),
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
    pub fn walker(&self, index: u32, bank: &Bank, always_awake: bool) -> &Walker {
        self.walkers[index as usize].get_or_init(|| Box::new(Walker::new(bank, !always_awake)))
    }
}

/// The size of all the image's rows, once packed.
pub fn packing(image: &Image) -> Packing {
    image.banks().map(|bank| floating::pack(bank).packing).sum()
}
