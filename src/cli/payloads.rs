//! Traffic for the compiler, which knows nothing of packets: `--sample` and `--input`.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::scan::PIECE;
use crate::capture::{self, Event, FileSource, Source};
use crate::decode::{Arena, Decoder, Settings};
use crate::output::tell;

/// A larger sample is thinned out evenly, which bounds the compiler's time.
const MOST_SAMPLED: usize = 4 << 20;
/// A plain file is sampled in stretches of this size.
const LONGEST_STRETCH: usize = 64 << 10;

/// Passes on each piece, and whether it starts a stream. A plain file is one stream, in the pieces
/// that `scan` makes. In a capture, each packet's payload is one.
pub fn read(paths: &[PathBuf], mut take: impl FnMut(&[u8], bool)) -> anyhow::Result<()> {
    for path in paths {
        let cannot_read = || format!("cannot read {}", path.display());
        match is_plain(path).with_context(cannot_read)? {
            true => read_plain(path, &mut take).with_context(cannot_read)?,
            false => read_capture(path, &mut take)?,
        }
    }
    Ok(())
}

pub fn sample(paths: &[PathBuf]) -> anyhow::Result<Vec<Vec<u8>>> {
    let (mut kept, mut size) = (Vec::<Vec<u8>>::new(), 0);
    let (mut stretches, mut length, mut one_in) = (0usize, 0, 1);
    read(paths, |piece, starts_stream| {
        if starts_stream || length >= LONGEST_STRETCH {
            if size > MOST_SAMPLED {
                kept = std::mem::take(&mut kept).into_iter().step_by(2).collect();
                (size, one_in) = (kept.iter().map(Vec::len).sum(), 2 * one_in);
            }
            kept.extend(stretches.is_multiple_of(one_in).then(Vec::new));
            (stretches, length) = (stretches + 1, 0);
        }
        length += piece.len();
        if let Some(stretch) = kept
            .last_mut()
            .filter(|_| (stretches - 1).is_multiple_of(one_in))
        {
            stretch.extend(piece);
            size += piece.len();
        }
    })?;
    ensure!(paths.is_empty() || size > 0, "the sample has no payload");
    Ok(kept)
}

/// Looks only into regular files: a pipe would lose the bytes.
fn is_plain(path: &Path) -> io::Result<bool> {
    if !path.is_file() {
        return Ok(false);
    }
    let mut start = Vec::new();
    File::open(path)?.take(4).read_to_end(&mut start)?;
    Ok(!start.first_chunk().is_some_and(capture::is_magic))
}

fn read_plain(path: &Path, take: &mut impl FnMut(&[u8], bool)) -> io::Result<()> {
    let (mut file, mut piece, mut is_first) = (BufReader::new(File::open(path)?), Vec::new(), true);
    while file.by_ref().take(PIECE as u64).read_to_end(&mut piece)? > 0 {
        take(&piece, std::mem::take(&mut is_first));
        piece.clear();
    }
    Ok(())
}

fn read_capture(path: &Path, take: &mut impl FnMut(&[u8], bool)) -> anyhow::Result<()> {
    let mut source = FileSource::open(&[path.to_owned()], None)?;
    let (mut decoder, mut arena) = (Decoder::new(&Settings::default()), Arena::new());
    loop {
        match source.next_batch() {
            Event::Frames(batch) => {
                let packets = batch
                    .frames()
                    .filter_map(|frame| decoder.decode(frame, &arena));
                packets
                    .filter(|packet| !packet.payload.is_empty())
                    .for_each(|packet| take(packet.payload, true));
                arena.reset();
            }
            Event::Idle { .. } => {}
            Event::Notice(notice) => tell(format!("note: {notice}")),
            Event::Failed(error) => return Err(error.into()),
            Event::End => return Ok(()),
        }
    }
}
