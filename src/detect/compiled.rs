//! The compiled form of all rules: what `compile -o` and the cache store.

use serde::{Deserialize, Serialize};

use super::prefilter::{self, Prefilter};
use super::validate::validate;
use crate::image::{self, Image, ImageError};
use crate::signature::Signatures;

/// Both kinds of rule. Either part may be empty.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Bundle {
    /// The `.re` rules.
    pub image: Image,
    /// The `.rules` rules.
    pub detection: Compiled,
}

/// Signatures, with the images that flag them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Compiled {
    pub signatures: Signatures,
    pub(super) prefilters: Vec<Prefilter>,
}

impl Compiled {
    /// Takes every signature: it refuses none.
    pub fn new(signatures: Signatures) -> anyhow::Result<Self> {
        Ok(Self {
            prefilters: prefilter::build(&signatures)?,
            signatures,
        })
    }

    pub fn images(&self) -> impl Iterator<Item = &Image> {
        self.prefilters.iter().map(|prefilter| &prefilter.image)
    }

    /// For each signature, the name of the buffer in which the engine looks for it. Those with
    /// `None` are picked by their headers.
    pub fn flagged_in(&self) -> Vec<Option<&'static str>> {
        let mut names = vec![None; self.signatures.list.len()];
        for prefilter in &self.prefilters {
            for &signature in prefilter.flagged.iter().flatten() {
                names[signature as usize] = Some(prefilter.subject.buffer().name());
            }
        }
        names
    }
}

impl Bundle {
    pub fn rules(&self) -> usize {
        self.image.rules.len() + self.detection.signatures.list.len()
    }

    /// TCAM entries in all images.
    pub fn entries(&self) -> usize {
        self.image.entries() + self.detection.images().map(Image::entries).sum::<usize>()
    }

    /// Checks all that running it relies on. `from_bytes` does so by itself.
    pub fn validate(&self) -> Result<(), String> {
        if self.image != Image::default() {
            self.image.validate()?;
        }
        validate(&self.detection)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        image::seal(self)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, ImageError> {
        let bundle: Self = image::unseal(bytes)?;
        bundle.validate().map_err(ImageError::Invalid)?;
        Ok(bundle)
    }
}
