//! What the kernel says of its network interfaces.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, FromRawFd};
use std::os::unix::net::UnixDatagram;
use std::time::{Duration, Instant};

use libc::c_int;

use super::input::wait_readable;
use super::{IDLE_TICK, LiveSettings};

/// How often to look, where the kernel cannot be asked to report changes.
const POLL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug)]
pub struct State {
    pub index: c_int,
    /// It has been set up.
    pub is_enabled: bool,
    /// It also has a carrier.
    pub is_up: bool,
    pub is_ethernet: bool,
}

/// The same for all names of one interface.
pub fn interface_index(name: &str) -> Option<c_int> {
    Some(state(&UnixDatagram::unbound().ok()?, name)?.index)
}

/// Has its sockets from the start, so that running out of descriptors is not taken for a removal.
pub struct Monitor {
    questions: UnixDatagram,
    /// Asking about a name that does not exist makes the kernel look for a module, so we ask only
    /// when something has changed.
    changes: Option<File>,
    last_poll: Instant,
}

impl Monitor {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            questions: UnixDatagram::unbound()?,
            changes: subscribe(),
            last_poll: Instant::now(),
        })
    }

    /// `None` if there is no such interface.
    pub fn state(&self, name: &str) -> Option<State> {
        state(&self.questions, name)
    }

    /// Waits for up to one idle tick, and says whether any interface may have changed.
    pub fn wait(&mut self) -> bool {
        let Some(changes) = &mut self.changes else {
            std::thread::sleep(IDLE_TICK);
            let is_due = self.last_poll.elapsed() >= POLL;
            if is_due {
                self.last_poll = Instant::now();
            }
            return is_due;
        };
        if !wait_readable(changes.as_fd()) {
            return false;
        }
        // What the messages say does not matter, nor that some were lost.
        while changes.read(&mut [0]).is_ok() {}
        true
    }
}

fn subscribe() -> Option<File> {
    let kind = libc::SOCK_RAW | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
    // SAFETY: the descriptor is new and so ours. Zeros are a valid address, and the pointer and the
    // length are those of `address`.
    unsafe {
        let fd = libc::socket(libc::AF_NETLINK, kind, libc::NETLINK_ROUTE);
        let socket = (fd >= 0).then(|| File::from_raw_fd(fd))?;
        let mut address: libc::sockaddr_nl = std::mem::zeroed();
        address.nl_family = libc::AF_NETLINK as u16;
        address.nl_groups = libc::RTMGRP_LINK as u32;
        let len = size_of_val(&address) as libc::socklen_t;
        (libc::bind(fd, (&raw const address).cast(), len) == 0).then_some(socket)
    }
}

fn state(socket: &UnixDatagram, name: &str) -> Option<State> {
    if name == LiveSettings::ANY {
        return Some(State {
            index: 0,
            is_enabled: true,
            is_up: true,
            is_ethernet: false,
        });
    }
    if name.len() >= libc::IFNAMSIZ {
        return None;
    }
    // SAFETY: zeros are a valid request, and end the name. Each call writes within the request, to
    // the field that is read after it.
    let (index, flags, hardware) = unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        for (place, byte) in request.ifr_name.iter_mut().zip(name.bytes()) {
            *place = byte as libc::c_char;
        }
        let mut ask = |question| {
            let status = libc::ioctl(socket.as_raw_fd(), question as _, &raw mut request);
            (status == 0).then_some(request.ifr_ifru)
        };
        (
            ask(libc::SIOCGIFINDEX)?.ifru_ifindex,
            c_int::from(ask(libc::SIOCGIFFLAGS)?.ifru_flags),
            ask(libc::SIOCGIFHWADDR)?.ifru_hwaddr.sa_family,
        )
    };
    Some(State {
        index,
        is_enabled: flags & libc::IFF_UP != 0,
        is_up: flags & libc::IFF_RUNNING != 0,
        is_ethernet: hardware == libc::ARPHRD_ETHER,
    })
}
