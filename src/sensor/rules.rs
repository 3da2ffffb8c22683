//! One set of rules, ready to run.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::Sender;
use std::sync::{Arc, OnceLock};

use super::Cause;
use crate::detect::{self, Bundle, Detector};
use crate::engine::{self, Engine};
use crate::signature::{RuleInfo, Signature};

/// Both kinds of rule. There may be none of either.
pub struct Rules {
    pub engine: Arc<Engine>,
    pub detector: Detector,
    pub count: usize,
    pub entries: usize,
    /// For each rule. Signatures come after patterns.
    texts: Vec<OnceLock<Box<str>>>,
    /// How many open streams the workers last found on it, once it has been replaced.
    pub(super) streams: AtomicU64,
    /// Its flows are to move on.
    pub(super) is_dismissed: AtomicBool,
    /// Last, so that it is dropped when all else has been.
    _lease: Option<Sender<Infallible>>,
}

impl Rules {
    /// Thresholds and xbits go on from the `earlier` rules.
    pub fn new(
        bundle: Bundle,
        engine: engine::Settings,
        limits: detect::Limits,
        earlier: Option<&Self>,
    ) -> anyhow::Result<Self> {
        let (count, entries) = (bundle.rules(), bundle.entries());
        let earlier = earlier.map(|rules| &rules.detector);
        let detector = Detector::new(bundle.detection, engine, limits, earlier)?;
        Ok(Self {
            texts: vec![OnceLock::new(); bundle.image.rules.len() + detector.rules()],
            engine: Engine::new(bundle.image, engine)?,
            detector,
            count,
            entries,
            streams: AtomicU64::new(0),
            is_dismissed: AtomicBool::new(false),
            _lease: None,
        })
    }

    /// Closes the channel when it is gone.
    pub fn leased(self, lease: Sender<Infallible>) -> Self {
        Self {
            _lease: Some(lease),
            ..self
        }
    }

    pub fn has_signatures(&self) -> bool {
        self.detector.rules() > 0
    }

    /// That of the `.re` rules first.
    pub fn engines(&self) -> Vec<&Engine> {
        let filters = self.detector.engines();
        [&*self.engine].into_iter().chain(filters).collect()
    }

    /// The rule behind an alert.
    pub fn rule(&self, cause: &Cause) -> (&RuleInfo, Option<&Signature>) {
        match *cause {
            Cause::Pattern(found) => (&self.engine.image().rules[found.rule as usize], None),
            Cause::Signature { rule, .. } => {
                let signature = self.detector.signature(rule);
                (&signature.info, Some(signature))
            }
        }
    }

    /// Keeps what the sink writes of the rule, which `make` is asked for once.
    pub fn text(&self, cause: &Cause, make: impl FnOnce() -> String) -> &str {
        let index = match *cause {
            Cause::Pattern(found) => found.rule as usize,
            Cause::Signature { rule, .. } => self.engine.image().rules.len() + rule as usize,
        };
        self.texts[index].get_or_init(|| make().into())
    }
}
