//! Tells a device what each payload of a batch continues, so that it can walk them all at once.

use crate::decode::Protocol;
use crate::engine::{Sequel, Stream};
use crate::flow::{Forecast, Foreseen, Lookup, Reader, Segment, Table};

/// One for each packet that has a payload. The lookups of other protocols than TCP are ignored.
/// A stream `is_foreign` if its states are those of another image.
pub fn sequels<'a, R: Reader<Stream = Stream>>(
    table: &Table<R>,
    packets: impl Iterator<Item = (&'a Lookup, Segment<'a>)>,
    is_foreign: impl Fn(&Stream) -> bool,
) -> Vec<Sequel> {
    let (mut forecast, mut sequels) = (Forecast::new(table), Vec::new());
    for (lookup, segment) in packets {
        let foreseen = match segment.headers.protocol {
            Protocol::Tcp => forecast.see(lookup, &segment, sequels.len()),
            Protocol::Other => Foreseen::Unknown,
            // A datagram that was cut short is not scanned from the preview.
            _ if segment.headers.missing > 0 => Foreseen::Unknown,
            _ => Foreseen::First,
        };
        if !segment.payload().is_empty() {
            sequels.push(match foreseen {
                Foreseen::First => Sequel::OfNothing,
                Foreseen::Next(stream) if is_foreign(stream) => Sequel::Unknown,
                Foreseen::Next(stream) => Sequel::of(stream),
                Foreseen::After(payload) => Sequel::OfPayload(payload),
                Foreseen::Unknown => Sequel::Unknown,
            });
        }
    }
    sequels
}
