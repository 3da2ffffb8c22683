//! An image as the rows of one TCAM, in CSV and for `$readmemh`. docs/export.md has the formats.

use std::io::{self, Write};

use super::{Action, Bank, Flat, Image, MAX_ID_BITS, Placed, Room, Row};

/// The files of a `$readmemh` export.
#[derive(Clone, Copy)]
pub enum Memory {
    Values,
    Masks,
    Decisions,
}

#[derive(Debug, thiserror::Error)]
#[error("the banks need state IDs of {0} bits, and these exports have at most {MAX_ID_BITS}")]
pub struct TooManyIds(u32);

pub struct Rows<'a> {
    image: &'a Image,
    room: Room,
    flat: Flat,
}

impl Memory {
    pub const ALL: [Self; 3] = [Self::Values, Self::Masks, Self::Decisions];

    pub fn file_name(self) -> &'static str {
        match self {
            Self::Values => "values.memh",
            Self::Masks => "masks.memh",
            Self::Decisions => "decisions.memh",
        }
    }
}

impl<'a> Rows<'a> {
    pub fn new(image: &'a Image) -> Result<Self, TooManyIds> {
        let room = Room::around(image);
        if room.id_bits > MAX_ID_BITS {
            return Err(TooManyIds(room.id_bits));
        }
        let flat = Flat::new(&[image], room);
        Ok(Self { image, room, flat })
    }

    pub fn write_memh(&self, memory: Memory, out: &mut dyn Write) -> io::Result<()> {
        let (rows, bits) = (self.flat.rows.len(), self.bits(memory));
        writeln!(
            out,
            "// {rows} rows of {bits} bits; key: {}",
            self.key_layout()
        )?;
        for (name, bank, placed) in self.banks() {
            writeln!(out, "// {name}, start {:08x}", start(bank, placed))?;
            for row in &self.flat.rows[placed.rows.clone()] {
                writeln!(out, "{}", self.hex(memory, row))?;
            }
        }
        Ok(())
    }

    pub fn write_csv(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "value,mask,priority,decision,bank,start,matches,key")?;
        let layout = self.key_layout();
        for (name, bank, placed) in self.banks() {
            let start = start(bank, placed);
            for (entry, priority) in placed.rows.clone().enumerate() {
                let row = &self.flat.rows[priority];
                let [value, mask, decision] = Memory::ALL.map(|memory| self.hex(memory, row));
                let columns = (0..bank.ways).map(|column| self.sids(bank, entry, column));
                let matches = columns.collect::<Vec<_>>().join("|");
                writeln!(
                    out,
                    "0x{value},0x{mask},{priority},0x{decision},{name},0x{start:08x},{matches},{layout}"
                )?;
            }
        }
        Ok(())
    }

    /// In the order of their rows.
    fn banks(&self) -> Vec<(String, &Bank, &Placed)> {
        let places = &self.flat.places[0];
        let heads = self.image.heads.iter().zip(&places.heads).enumerate();
        let heads = heads.filter_map(|(index, (head, placed))| {
            Some((format!("head {index}"), &head.bank, placed.as_ref()?))
        });
        let tails = self.image.tails.iter().zip(&places.tails).enumerate();
        let tails = tails.filter_map(|(index, (tail, placed))| {
            Some((format!("tail {index}"), tail.bank()?, placed.as_ref()?))
        });
        let mut banks: Vec<_> = heads.chain(tails).collect();
        banks.sort_by_key(|(.., placed)| placed.rows.start);
        banks
    }

    /// The key's fields and their widths, from the high bit down.
    fn key_layout(&self) -> String {
        let (tail, input) = if self.room.is_wide { (1, 56) } else { (0, 8) };
        let (id, status) = (self.room.id_bits, 2 * self.room.queues);
        format!("id={id} status={status} tail={tail} input={input}")
    }

    fn bits(&self, memory: Memory) -> usize {
        match memory {
            Memory::Values | Memory::Masks => self.room.key_bits() as usize,
            Memory::Decisions => 32 * usize::from(self.room.ways) + 3,
        }
    }

    fn hex(&self, memory: Memory, row: &Row) -> String {
        let digits = self.bits(memory).div_ceil(4);
        match memory {
            Memory::Values => format!("{:0digits$x}", row.value),
            Memory::Masks => format!("{:0digits$x}", row.mask),
            Memory::Decisions => {
                let words = row.next[..self.room.ways.into()].iter().rev();
                words.fold(row.stride.to_string(), |hex, word| {
                    format!("{hex}{word:08x}")
                })
            }
        }
    }

    /// The sids that surely match where the entry's stride ends.
    fn sids(&self, bank: &Bank, entry: usize, column: u8) -> String {
        let state = &bank.states[bank.decision(entry, column) as usize];
        let actions = &self.image.actions[state.on_arrival as usize].always;
        let sids = actions.iter().filter_map(|action| match *action {
            Action::Report {
                rule,
                late: false,
                certain: true,
            } => Some(self.image.rules[rule as usize].sid.to_string()),
            _ => None,
        });
        sids.collect::<Vec<_>>().join(" ")
    }
}

fn start(bank: &Bank, placed: &Placed) -> u32 {
    placed.words[bank.start as usize]
}
