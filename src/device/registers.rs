//! The core's window, as hardware/rtl/regcam_core.v decodes it and docs/hardware.md describes it.

use crate::image::Row;

pub const WINDOW_BYTES: usize = 1 << 20;

// The core writes these.
/// Then the version.
pub const IDENTITY: u32 = 0x000;
pub const GEOMETRY: u32 = 0x008;
pub const JOBS_DONE: u32 = 0x040;
/// Then the events that were lost.
pub const EVENTS_WRITTEN: u32 = 0x044;
pub const TABLE_DONE: u32 = 0x04C;
pub const RESET_DONE: u32 = 0x050;
/// Busy cycles, then lookups by their stride.
pub const COUNTERS: u32 = 0x080;
pub const ROW_OUT: u32 = 0x0C0;
pub const EVENT_QUEUE: u32 = 0x8_0000;

// The host writes these.
pub const ROW_IN: u32 = 0x100;
pub const TABLE_COMMAND: u32 = 0x12C;
pub const TABLE_TICKET: u32 = 0x130;
pub const EVENTS_TAKEN: u32 = 0x140;
pub const JOBS_POSTED: u32 = 0x144;
pub const RESET_TICKET: u32 = 0x148;
pub const RING: u32 = 0x1000;
pub const BUFFER: u32 = 0x4_0000;

pub const OUR_IDENTITY: u32 = u32::from_le_bytes(*b"RCAM");
pub const OUR_VERSION: u32 = 1;
pub const RING_SLOTS: usize = 256;
pub const ROW_WORDS: usize = 11;
pub const HEADER_BYTES: usize = 3;

pub fn row_words(row: &Row) -> [u32; ROW_WORDS] {
    let mut words = [0; ROW_WORDS];
    for part in 0..3 {
        words[part] = (row.value >> (32 * part)) as u32;
        words[3 + part] = (row.mask >> (32 * part)) as u32;
    }
    words[6] = row.stride.into();
    words[7..].copy_from_slice(&row.next);
    words
}

pub fn table_command(writes: bool, bank: u8, row: usize) -> u32 {
    u32::from(writes) << 31 | u32::from(bank) << 30 | row as u32
}

pub fn descriptor(state_word: u32, bank: u8, status: u8, address: usize) -> [u32; 2] {
    let place = u32::from(bank) << 31 | u32::from(status) << 20 | address as u32;
    [state_word, place]
}

pub fn piece_header(length: usize, is_last: bool) -> [u8; HEADER_BYTES] {
    let [low, middle, high, _] = (length as u32 | u32::from(is_last) << 23).to_le_bytes();
    [low, middle, high]
}

pub struct Event {
    pub state_word: u32,
    pub slot: u8,
    /// The bytes that remain of the piece.
    pub left: usize,
    /// The walk has reached the end of the piece, or has halted.
    pub ends_piece: bool,
    /// No row matched, or the row or the header made no sense.
    pub is_broken: bool,
}

impl Event {
    pub fn of(state_word: u32, place: u32) -> Self {
        Self {
            state_word,
            slot: (place >> 24) as u8,
            left: place as usize & 0xF_FFFF,
            ends_piece: place >> 20 & 1 != 0,
            is_broken: place >> 21 & 1 != 0,
        }
    }
}
