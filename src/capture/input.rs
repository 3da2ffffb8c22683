//! The bytes of a file or pipe, decompressed if they are gzip.
//!
//! No read waits longer than the idle tick: a silent pipe gives `WouldBlock`, and can be read again.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Read, Seek, SeekFrom};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use flate2::{Decompress, FlushDecompress, Status};

use super::IDLE_TICK;
use super::error::Problem;

/// The path that stands for standard input.
pub const STDIN: &str = "-";
pub const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

const COMPRESSED_BUFFER_LEN: usize = 64 << 10;
/// The most that Linux grants without privileges. The default of 64 KiB makes the writer wait often.
const PIPE_LEN: libc::c_int = 1 << 20;

/// Waits for up to one idle tick, and says whether a read would now return at once.
pub fn wait_readable(fd: BorrowedFd) -> bool {
    let mut request = libc::pollfd {
        fd: fd.as_raw_fd(),
        events: libc::POLLIN,
        revents: 0,
    };
    // SAFETY: `request` is one valid `pollfd`, which outlives the call.
    unsafe { libc::poll(&mut request, 1, IDLE_TICK.as_millis() as libc::c_int) > 0 }
}

pub struct Input {
    stored: Stored,
    gzip: Option<Gzip>,
}

impl Input {
    pub fn open(path: &Path) -> Result<Self, Problem> {
        let file = if path == Path::new(STDIN) {
            io::stdin().as_fd().try_clone_to_owned()?.into()
        } else {
            // Without the flag, opening a named pipe would wait for its writer.
            File::options()
                .read(true)
                .custom_flags(libc::O_NONBLOCK)
                .open(path)?
        };
        if file.is_terminal() {
            return Err(Problem::Terminal);
        }
        let may_block = !file.metadata()?.is_file();
        #[cfg(target_os = "linux")]
        if may_block {
            // SAFETY: the call takes no pointers. If it fails, the pipe only keeps its size.
            unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETPIPE_SZ, PIPE_LEN) };
        }
        let stored = Stored {
            is_seekable: !may_block && (&file).stream_position().is_ok_and(|at| at == 0),
            file,
            may_block,
            bytes_read: 0,
        };
        Ok(Self { stored, gzip: None })
    }

    /// Decompresses from here on, starting with bytes that were already read.
    pub fn start_gzip(&mut self, read_ahead: Vec<u8>) {
        self.gzip = Some(Gzip {
            member: None,
            buffer: read_ahead,
            used: 0,
            corrupt: false,
        });
    }

    pub fn is_compressed(&self) -> bool {
        self.gzip.is_some()
    }

    /// The file, if a place in it is the same place in the capture.
    pub fn plain_file(&self) -> Option<&File> {
        (self.stored.is_seekable && self.gzip.is_none()).then_some(&self.stored.file)
    }

    /// For a [plain file](Self::plain_file) only.
    pub fn seek(&mut self, position: u64) -> io::Result<()> {
        self.stored.bytes_read = self.stored.file.seek(SeekFrom::Start(position))?;
        Ok(())
    }

    /// Before decompression.
    pub fn bytes_read(&self) -> u64 {
        self.stored.bytes_read
    }

    pub fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        match &mut self.gzip {
            Some(gzip) => gzip.read(&mut self.stored, out),
            None => self.stored.read(out),
        }
    }
}

struct Stored {
    file: File,
    may_block: bool,
    /// A regular file, read from its start.
    is_seekable: bool,
    bytes_read: u64,
}

impl Stored {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.may_block && !wait_readable(self.file.as_fd()) {
            return Err(ErrorKind::WouldBlock.into());
        }
        let len = self.file.read(out)?;
        self.bytes_read += len as u64;
        Ok(len)
    }
}

/// Unlike `flate2`'s readers, hands over all that it can decompress before it waits or fails.
struct Gzip {
    /// `None` between members.
    member: Option<Decompress>,
    buffer: Vec<u8>,
    used: usize,
    corrupt: bool,
}

impl Gzip {
    /// Reads from `stored` at most once, so that a run of empty members cannot hold up the caller.
    fn read(&mut self, stored: &mut Stored, out: &mut [u8]) -> io::Result<usize> {
        if let len @ 1.. = self.inflate(out)? {
            return Ok(len);
        }
        self.buffer.resize(COMPRESSED_BUFFER_LEN, 0);
        let refill = stored.read(&mut self.buffer);
        self.buffer.truncate(*refill.as_ref().unwrap_or(&0));
        self.used = 0;
        match refill? {
            0 if self.member.is_none() => Ok(0),
            0 => Err(io::Error::other("truncated in the middle of the gzip data")),
            _ => match self.inflate(out)? {
                0 => Err(ErrorKind::WouldBlock.into()),
                len => Ok(len),
            },
        }
    }

    /// Returns zero only once the buffer is used up.
    fn inflate(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while !self.corrupt {
            if self.member.is_none() {
                // Archivers pad the end with zeros.
                let rest = &self.buffer[self.used..];
                let Some(padding) = rest.iter().position(|&byte| byte != 0) else {
                    return Ok(0);
                };
                self.used += padding;
            }
            let member = self.member.get_or_insert_with(|| Decompress::new_gzip(15));
            let (read, written) = (member.total_in(), member.total_out());
            let status = member.decompress(&self.buffer[self.used..], out, FlushDecompress::None);
            let read = (member.total_in() - read) as usize;
            let written = (member.total_out() - written) as usize;
            self.used += read;
            match status {
                Ok(Status::StreamEnd) => self.member = None,
                Ok(_) if read == 0 => return Ok(written),
                Ok(_) => {}
                Err(_) => self.corrupt = true,
            }
            if written > 0 {
                return Ok(written);
            }
        }
        Err(io::Error::other("damaged: the gzip data is corrupt"))
    }
}
