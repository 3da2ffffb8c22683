//! The jobs of heads and tails that go to a device in one round trip.

use super::Engine;
use super::errands::{Errand, Script};
use super::offload::Sequel;
use crate::device::{Batch, Start, Tables, Walk};
use crate::image::Places;

/// The walks that the device has made through a payload.
#[derive(Default)]
pub struct Prepared {
    pub legs: Vec<Leg>,
    pub script: Script,
}

/// A head's walk through a payload.
pub struct Leg {
    pub head: usize,
    /// The state that it began in, and the walk. `None` if a fault left it unfinished.
    pub outcome: Option<(u32, Walk)>,
}

pub struct Trip<'a> {
    engine: &'a Engine,
    tables: &'a Tables,
    places: &'a Places,
    batch: Batch<'a>,
    /// For each chain, the payloads that its heads walk.
    chains: Vec<Vec<usize>>,
    jobs: Vec<Job>,
}

enum Job {
    Head {
        chain: usize,
        head: usize,
        state: u32,
    },
    /// With its payload.
    Tail(usize, Errand),
}

pub fn is_done(engine: &Engine, head: usize, state: u32) -> bool {
    engine.image.heads[head].is_done(state)
}

pub fn final_state(walk: &Walk) -> Option<u32> {
    walk.last().map(|arrival| arrival.state)
}

impl<'a> Trip<'a> {
    pub fn new(engine: &'a Engine, tables: &'a Tables, places: &'a Places) -> Self {
        Self {
            engine,
            tables,
            places,
            batch: Batch::new(tables.device().geometry()),
            chains: Vec::new(),
            jobs: Vec::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }

    /// Leaves it out if there is no room.
    pub fn add_errand(&mut self, index: usize, errand: Errand, payload: &'a [u8]) {
        let (bytes, start) = (errand.bytes(payload), errand.start(self.places));
        if let Some(start) = start.filter(|_| self.batch.has_room(bytes, 1)) {
            self.batch.add(bytes, [start]);
            self.chains.push(Vec::new());
            self.jobs.push(Job::Tail(index, errand));
        }
    }

    /// False if the payload has to wait for the next trip. One that no trip has room for is passed over.
    pub fn add_payload(
        &mut self,
        index: usize,
        payload: &'a [u8],
        sequel: &Sequel,
        walked: &[Prepared],
    ) -> bool {
        let heads = self.places.heads.iter().flatten().count();
        if payload.is_empty() || !self.batch.has_room(payload, heads) {
            return payload.is_empty() || self.is_empty();
        }
        let states = match sequel {
            Sequel::Unknown => return true,
            Sequel::Of(stream) => &stream.heads,
            Sequel::OfNothing => &self.engine.starts,
            &Sequel::OfPayload(earlier) => {
                let ends_in_it = |chain: &Vec<usize>| chain.last() == Some(&earlier);
                if let Some(chain) = self.chains.iter().position(ends_in_it) {
                    self.batch.extend(chain, payload);
                    self.chains[chain].push(index);
                } else {
                    let end = |leg: &Leg| Some((leg.head, final_state(&leg.outcome.as_ref()?.1)?));
                    self.add_heads(index, payload, walked[earlier].legs.iter().filter_map(end));
                }
                return true;
            }
        };
        self.add_heads(index, payload, states.iter().copied().enumerate());
        true
    }

    /// Adds those of the heads, each with its state, that are on the device and have work to do.
    pub fn add_heads(
        &mut self,
        index: usize,
        payload: &'a [u8],
        states: impl Iterator<Item = (usize, u32)>,
    ) {
        let (chain, mut starts) = (self.chains.len(), Vec::new());
        for (head, state) in states.filter(|&(head, state)| !is_done(self.engine, head, state)) {
            if let Some(bank) = &self.places.heads[head] {
                let status = 0;
                starts.push(Start {
                    bank,
                    state,
                    status,
                });
                self.jobs.push(Job::Head { chain, head, state });
            }
        }
        if !starts.is_empty() {
            self.batch.add(payload, starts);
            self.chains.push(vec![index]);
        }
    }

    /// Adds to what each payload has.
    pub fn make(self, walked: &mut [Prepared]) {
        if self.is_empty() {
            return;
        }
        for (job, walks) in self.jobs.iter().zip(self.tables.run(&self.batch)) {
            let mut walks = walks.into_iter();
            let (chain, head, mut state) = match *job {
                Job::Head { chain, head, state } => (chain, head, state),
                Job::Tail(index, errand) => {
                    walked[index].script.walks.insert(errand, walks.next());
                    continue;
                }
            };
            for &index in &self.chains[chain] {
                if is_done(self.engine, head, state) {
                    break;
                }
                let outcome = walks.next().map(|walk| {
                    let next = final_state(&walk).unwrap_or(state);
                    (std::mem::replace(&mut state, next), walk)
                });
                walked[index].legs.push(Leg { head, outcome });
            }
        }
    }
}
