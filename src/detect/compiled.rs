//! The compiled form of all rules: what `compile -o` and the cache store.

use serde::{Deserialize, Serialize, Serializer};

use super::prefilter::{self, Prefilter};
use super::validate::validate;
use crate::compile::{RuleCost, rule_costs};
use crate::image::{self, Calm, Circuit, Image, ImageError};
use crate::signature::{RuleInfo, Signature, Signatures};

/// Both kinds of rule. Either part may be empty.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(from = "Stored")]
pub struct Bundle {
    /// The `.re` rules.
    pub image: Image,
    /// The `.rules` rules.
    pub detection: Compiled,
}

/// In the order in which the format gained them. The last has the circuit of each prefilter.
type Stored = (
    Image,
    Compiled,
    Option<Circuit>,
    Option<Calm>,
    Vec<Option<Circuit>>,
);

impl Serialize for Bundle {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { image, detection } = self;
        let circuits = Vec::from_iter(detection.images().map(|it| &it.circuit));
        (image, detection, &image.circuit, &image.calm, circuits).serialize(serializer)
    }
}

impl From<Stored> for Bundle {
    fn from((mut image, mut detection, circuit, calm, circuits): Stored) -> Self {
        (image.circuit, image.calm) = (circuit, calm);
        for (image, circuit) in detection.images_mut().zip(circuits) {
            image.circuit = circuit;
        }
        Self { image, detection }
    }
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

    pub fn images_mut(&mut self) -> impl Iterator<Item = &mut Image> {
        self.prefilters
            .iter_mut()
            .map(|prefilter| &mut prefilter.image)
    }

    /// A signature's share of the first stage. One that is picked by its headers has none.
    fn costs(&self) -> Vec<RuleCost> {
        let by_headers = |signature: &Signature| RuleCost {
            gid: signature.info.gid,
            sid: signature.info.sid,
            runs: "headers".into(),
            entries: 0,
            cost: 0.0,
        };
        let mut costs: Vec<_> = self.signatures.list.iter().map(by_headers).collect();
        for prefilter in &self.prefilters {
            for (pattern, flagged) in rule_costs(&prefilter.image).iter().zip(&prefilter.flagged) {
                for &signature in flagged {
                    let total = &mut costs[signature as usize];
                    total.runs =
                        format!("{} on {}", pattern.runs, prefilter.subject.buffer().name());
                    total.entries += pattern.entries;
                    total.cost += pattern.cost;
                }
            }
        }
        costs
    }
}

impl Bundle {
    pub fn rules(&self) -> usize {
        self.image.rules.len() + self.detection.signatures.rules().len()
    }

    /// How each rule runs, and what it costs.
    pub fn costs(&self) -> Vec<(RuleCost, &RuleInfo)> {
        let costs = rule_costs(&self.image)
            .into_iter()
            .chain(self.detection.costs());
        costs.zip(self.infos()).collect()
    }

    /// Those of the `.re` rules first.
    pub fn infos(&self) -> impl Iterator<Item = &RuleInfo> {
        let signatures = self.detection.signatures.rules().iter().map(|it| &it.info);
        self.image.rules.iter().chain(signatures)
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
