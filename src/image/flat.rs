//! The banks of one or more images as the rows of a single hardware TCAM.
//!
//! Each bank gets an aligned range of state IDs, so no key matches the rows of two banks. From its
//! low bit up, a key holds the input bytes, the tail bit, the queue status and the ID.

use std::cmp::Reverse;
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::{Action, Bank, Image, MAX_QUEUES, MAX_STRIDE, NO_ACTIONS, STAY, Tail};

/// A *state word* has the ID in this many low bits, and above it the fields below.
pub const MAX_ID_BITS: u32 = 24;
const COLUMN_SHIFT: u32 = 24;
/// A bit for each queue that is counting.
const COUNTING_SHIFT: u32 = 26;
/// Arriving here has actions.
const ACTS: u32 = 1 << 30;
/// A walk ends on arriving here.
const HALTS: u32 = 1 << 31;
const MAX_WAYS: usize = 4;

/// What a TCAM can hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Room {
    pub rows: usize,
    pub id_bits: u32,
    pub queues: u32,
    pub ways: u8,
    /// Whether a key has 7 input bytes and the tail bit, or just one byte.
    pub is_wide: bool,
}

/// What is left of a `Room` as banks move in.
pub struct Vacancy {
    room: Room,
    ids: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Row {
    pub value: u128,
    pub mask: u128,
    pub stride: u8,
    /// A state word for each column; 0 past the bank's own.
    pub next: [u32; MAX_WAYS],
}

/// A bank that has rows in the TCAM.
pub struct Placed {
    pub rows: Range<usize>,
    /// For each state.
    pub words: Vec<u32>,
    states: FxHashMap<u32, u32>,
}

/// For each head and each tail of an image, its place if it has one. An NFA never does.
#[derive(Default)]
pub struct Places {
    pub heads: Vec<Option<Placed>>,
    pub tails: Vec<Option<Placed>>,
}

pub struct Flat {
    pub rows: Vec<Row>,
    /// For each image.
    pub places: Vec<Places>,
}

/// A bank, and what it is in its image.
struct Member<'a> {
    image: usize,
    index: usize,
    bank: &'a Bank,
    tail: Option<&'a Tail>,
    stops_at_rest: bool,
}

impl Room {
    /// The smallest that holds all of the image's banks.
    pub fn around(image: &Image) -> Self {
        let most = |of: fn(&Bank) -> usize| image.banks().map(of).max().unwrap_or(0);
        let ids: u64 = image.banks().map(|bank| 1 << bank.id_bits).sum();
        Self {
            rows: image.entries(),
            id_bits: ids.next_power_of_two().ilog2(),
            queues: most(|bank| bank.counters.len()) as u32,
            ways: most(|bank| bank.ways.into()) as u8,
            is_wide: image.banks().any(Bank::is_wide),
        }
    }

    pub fn key_bits(&self) -> u32 {
        self.id_shift() + self.id_bits
    }

    fn status_shift(&self) -> u32 {
        if self.is_wide {
            8 * MAX_STRIDE as u32 + 1
        } else {
            8
        }
    }

    fn id_shift(&self) -> u32 {
        self.status_shift() + 2 * self.queues
    }

    /// Banks get room in this order: first those that see the most bytes.
    pub fn rank(is_head: bool, stops_at_rest: bool) -> impl Ord {
        (!is_head, stops_at_rest)
    }
}

impl Vacancy {
    pub fn new(room: Room) -> Self {
        Self {
            room,
            ids: 1 << room.id_bits.min(MAX_ID_BITS),
        }
    }

    pub fn rows(&self) -> usize {
        self.room.rows
    }

    /// Sets room aside for the bank, if there is enough.
    pub fn admit(&mut self, bank: &Bank) -> bool {
        let (room, ids) = (&mut self.room, 1 << bank.id_bits);
        let fits = bank.entries.len() <= room.rows
            && ids <= self.ids
            && bank.ways <= room.ways
            && bank.counters.len() <= room.queues as usize
            && (room.is_wide || !bank.is_wide());
        if fits {
            room.rows -= bank.entries.len();
            self.ids -= ids;
        }
        fits
    }
}

impl Placed {
    pub fn state(&self, word: u32) -> Option<u32> {
        self.states.get(&word).copied()
    }

    /// Whether a walk that began in `from` ends on arriving at `to`. Its queue status holds only
    /// while the same queues are counting.
    pub fn halts(&self, from: u32, to: u32) -> bool {
        let [from, to] = [from, to].map(|state| self.words[state as usize]);
        to & HALTS != 0 || (from ^ to) >> COUNTING_SHIFT & ((1 << MAX_QUEUES) - 1) != 0
    }
}

impl Flat {
    /// Takes in the banks that fit.
    pub fn new(images: &[&Image], room: Room) -> Self {
        let mut flat = Self {
            rows: Vec::new(),
            places: images.iter().map(|image| Places::none(image)).collect(),
        };
        let (mut members, mut vacancy) = (members(images), Vacancy::new(room));
        members.sort_by_key(|member| Room::rank(member.tail.is_none(), member.stops_at_rest));
        members.retain(|member| vacancy.admit(member.bank));
        // The largest range first, so that each is aligned.
        members.sort_by_key(|member| Reverse(member.bank.id_bits));
        let mut base = 0;
        for member in members {
            let placed = Some(flat.append(&member, images[member.image], base, room));
            let places = &mut flat.places[member.image];
            match member.tail {
                None => places.heads[member.index] = placed,
                Some(_) => places.tails[member.index] = placed,
            }
            base += 1 << member.bank.id_bits;
        }
        flat
    }

    fn append(&mut self, member: &Member, image: &Image, base: u32, room: Room) -> Placed {
        let bank = member.bank;
        let low = |high_bits: u32| (u64::from(high_bits) >> (32 - bank.id_bits)) as u32;
        let words = bank.states.iter().zip(0..).map(|(state, index)| {
            let counting = (0..room.queues)
                .filter(|queue| state.status_mask >> (2 * queue) & STAY != 0)
                .fold(0, |bits, queue| bits | 1 << queue);
            let actions = &image.actions[state.on_arrival as usize].always;
            let halts = (member.stops_at_rest && index == bank.rest)
                || member.tail.is_some_and(|tail| needs_host(tail, actions));
            (base | low(bank.tables[state.table as usize].id))
                | u32::from(state.column) << COLUMN_SHIFT
                | counting << COUNTING_SHIFT
                | if state.on_arrival == NO_ACTIONS {
                    0
                } else {
                    ACTS
                }
                | if halts { HALTS } else { 0 }
        });
        let (words, first): (Vec<u32>, _) = (words.collect(), self.rows.len());
        let whole_id = (1 << room.id_bits) - 1;
        for (table, index) in bank.tables.iter().zip(0..) {
            for at in bank.entries_of(index) {
                let entry = &bank.entries[at];
                let id_mask = match entry.status_mask {
                    0 => whole_id & !low(!table.shadow_mask()),
                    _ => whole_id,
                };
                let key = |input: u64, status: u8, id: u32| {
                    u128::from(input)
                        | u128::from(entry.long) << (8 * MAX_STRIDE)
                        | u128::from(status) << room.status_shift()
                        | u128::from(id) << room.id_shift()
                };
                let mut next = [0; MAX_WAYS];
                for (word, column) in next.iter_mut().zip(0..bank.ways) {
                    *word = words[bank.decision(at, column) as usize];
                }
                self.rows.push(Row {
                    value: key(entry.value, entry.status, (base | low(table.id)) & id_mask),
                    mask: key(entry.mask, entry.status_mask, id_mask),
                    stride: entry.stride,
                    next,
                });
            }
        }
        Placed {
            rows: first..self.rows.len(),
            states: words.iter().copied().zip(0..).collect(),
            words,
        }
    }
}

impl Places {
    fn none(image: &Image) -> Self {
        Self {
            heads: image.heads.iter().map(|_| None).collect(),
            tails: image.tails.iter().map(|_| None).collect(),
        }
    }
}

fn members<'a>(images: &[&'a Image]) -> Vec<Member<'a>> {
    let mut members = Vec::new();
    for (image, Image { heads, tails, .. }) in images.iter().copied().enumerate() {
        members.extend(heads.iter().enumerate().map(|(index, head)| Member {
            image,
            index,
            bank: &head.bank,
            tail: None,
            stops_at_rest: head.is_anchored(),
        }));
        members.extend(tails.iter().enumerate().filter_map(|(index, tail)| {
            Some(Member {
                image,
                index,
                bank: tail.bank()?,
                tail: Some(tail),
                stops_at_rest: !tail.always_awake,
            })
        }));
    }
    members
}

/// Whether a tail cannot just go on after these actions: they change a queue, or finish its work.
fn needs_host(tail: &Tail, actions: &[Action]) -> bool {
    let pushes = |action: &Action| matches!(action, Action::Push { .. });
    actions.iter().any(pushes) || tail.is_finished_by(actions)
}
