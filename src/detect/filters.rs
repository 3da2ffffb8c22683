//! The prefilters, ready to run, and which of them scan what.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Rule;
use super::evaluate::Facts;
use super::prefilter::{Carrier, Part, Prefilter, Scope, Subject};
use crate::decode::Protocol;
use crate::engine::{self, Backend, Engine, Lexicon};
use crate::protocol::{BufferSet, Recognition};
use crate::signature::{AppProtocol, Buffer, Transform};

/// A filter with more headers than this is taken to apply without looking.
const MOST_HEADERS: usize = 24;

/// A rule that a pattern flags.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Flagged {
    /// The first rule that is allowed on the same flows. Few are, so they stay in the cache.
    pub header: u32,
    pub rule: u32,
}

pub struct Filter {
    pub engine: Arc<Engine>,
    /// If there is one, it does the scanning.
    pub lexicon: Option<Lexicon>,
    /// For each of the engine's patterns, its rules in order.
    pub flagged: Vec<SmallVec<[Flagged; 2]>>,
    /// Each `Flagged::header`, unless they are many.
    headers: Option<Vec<u32>>,
    app: Option<AppProtocol>,
    /// Once the client or the server has sent more, none of its rules can match.
    pub most_sent: [u32; 2],
    pub part: Part,
    pub transforms: Vec<Transform>,
    pub is_literal: bool,
}

/// The filters for one `Part` of one kind of payload.
#[derive(Default)]
struct Menu {
    general: Vec<u32>,
    /// By `End`: sorted ranges of ports, each with a filter. Two are equal or do not overlap.
    by_port: [Vec<(u16, u16, u32)>; 2],
}

/// The filters for what goes one way.
#[derive(Default)]
pub struct Side {
    /// By `Carrier` and `Part`.
    menus: [[Menu; 3]; 3],
    /// By `Buffer`.
    pub buffers: Vec<Vec<u32>>,
    pub filtered: BufferSet,
}

/// Places in `Filters::all`.
pub type Selection = SmallVec<[u32; 6]>;

pub struct Filters {
    pub all: Vec<Filter>,
    /// To the client, then to the server.
    pub sides: [Side; 2],
}

impl Filters {
    /// The prefilters flag places in `rules`.
    pub fn new(
        prefilters: Vec<Prefilter>,
        rules: &[Rule],
        header_of: &[u32],
        settings: engine::Settings,
    ) -> anyhow::Result<Self> {
        let mut filters = Self {
            all: Vec::new(),
            sides: [(); 2].map(|()| Side {
                buffers: vec![Vec::new(); Buffer::ALL.len()],
                ..Side::default()
            }),
        };
        for prefilter in prefilters {
            let (mut flagged, mut most_sent) = (Vec::new(), [0; 2]);
            for of_pattern in prefilter.flagged {
                let mut all = SmallVec::<[Flagged; 2]>::with_capacity(of_pattern.len());
                for rule in of_pattern {
                    let (header, own) = (
                        header_of[rule as usize],
                        rules[rule as usize].gate.most_sent,
                    );
                    most_sent = [0, 1].map(|side| own[side].max(most_sent[side]));
                    all.push(Flagged { header, rule });
                }
                all.sort_unstable();
                flagged.push(all);
            }
            let mut headers: Vec<_> = flagged.iter().flatten().map(|it| it.header).collect();
            headers.sort_unstable();
            headers.dedup();
            let (image, mut settings) = (prefilter.image, settings);
            let lexicon = (prefilter.is_literal)
                .then(|| Lexicon::of(&image, settings.backend))
                .flatten();
            if lexicon.is_some() {
                // Its engine only measures the stride, and needs no rows for that.
                settings.backend = Backend::Model;
            }
            let filter = Filter {
                engine: Engine::new(image, settings)?,
                lexicon,
                flagged,
                headers: (headers.len() <= MOST_HEADERS).then_some(headers),
                app: None,
                most_sent,
                part: Part::Whole,
                transforms: Vec::new(),
                is_literal: prefilter.is_literal,
            };
            filters.enlist(filter, prefilter.subject);
        }
        for menu in filters
            .sides
            .iter_mut()
            .flat_map(|side| side.menus.as_flattened_mut())
        {
            menu.by_port
                .iter_mut()
                .for_each(|ranges| ranges.sort_unstable());
        }
        Ok(filters)
    }

    fn enlist(&mut self, mut filter: Filter, subject: Subject) {
        let index = self.all.len() as u32;
        match subject {
            Subject::Payload {
                carrier,
                to_server,
                part,
                scope,
            } => {
                let menu =
                    &mut self.sides[usize::from(to_server)].menus[carrier as usize][part as usize];
                filter.part = part;
                match scope {
                    Scope::Ports(end, ports) => {
                        let ranges = ports
                            .0
                            .into_iter()
                            .map(|(first, last)| (first, last, index));
                        menu.by_port[end as usize].extend(ranges);
                    }
                    Scope::App(app) => {
                        filter.app = Some(app);
                        menu.general.push(index);
                    }
                    Scope::General | Scope::Young(_) => menu.general.push(index),
                }
            }
            Subject::Buffer {
                buffer,
                transforms,
                to_server,
            } => {
                let side = &mut self.sides[usize::from(to_server)];
                side.buffers[buffer as usize].push(index);
                side.filtered |= BufferSet::of(&[buffer]);
                filter.transforms = transforms;
            }
        }
        self.all.push(filter);
    }

    /// The filters for the payload of one direction of a flow, which `allows` some headers.
    pub fn select(&self, facts: &Facts, allows: impl Fn(u32) -> bool) -> Selection {
        let carrier = match facts.route.protocol {
            Protocol::Tcp => Carrier::Tcp,
            Protocol::Udp => Carrier::Udp,
            _ => Carrier::Other,
        };
        let speaks =
            |app: AppProtocol| matches!(facts.app, Recognition::Known(it) if app.covers(it));
        let mut selection = Selection::new();
        let mut offer = |index: u32| {
            let Filter { headers, app, .. } = &self.all[index as usize];
            if app.is_none_or(speaks)
                && headers
                    .as_ref()
                    .is_none_or(|it| it.iter().copied().any(&allows))
            {
                selection.push(index);
            }
        };
        for menu in &self.sides[usize::from(facts.to_server)].menus[carrier as usize] {
            menu.general.iter().copied().for_each(&mut offer);
            for (ranges, port) in menu
                .by_port
                .iter()
                .zip(facts.route.ports().into_iter().flatten())
            {
                let later = &ranges[ranges.partition_point(|&(_, last, _)| last < port)..];
                for &(.., index) in later.iter().take_while(|&&(first, ..)| first <= port) {
                    offer(index);
                }
            }
        }
        selection
    }
}
