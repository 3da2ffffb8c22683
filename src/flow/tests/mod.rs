//! A table on a wire that tests write to, and a reader that writes down what it is given.

mod conversations;
mod guarding;
mod limits;
mod properties;

use super::*;
use crate::decode::tcp_flags::{ACK, FIN, RST, SYN};
use crate::decode::{Headers, Protocol};

const MILLISECOND: u64 = 1_000_000;

/// A stream as text: `[n]` is a hole of n bytes, and `$` an end.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Transcript {
    client_port: u16,
    from_client: bool,
    flow_id: u64,
    text: String,
    /// The time of each call.
    times: Vec<u64>,
}

#[derive(Default)]
struct Recorder {
    streams: Vec<Transcript>,
    /// The address of the last slice fed.
    last_fed: usize,
}

/// A stream's place among the transcripts, and the memory that it claims: 1,000 bytes for each `#`.
#[derive(Default)]
struct Recorded(Option<usize>, usize);

impl Recorder {
    fn write(&mut self, stream: &mut Recorded, origin: &Origin, text: &str) {
        let ports = [origin.sender, origin.sender.peer()].map(|side| origin.key.port(side));
        let place = *stream.0.get_or_insert_with(|| {
            self.streams.push(Transcript {
                client_port: ports[0].max(ports[1]),
                from_client: ports[1] == 80,
                flow_id: origin.flow_id,
                text: String::new(),
                times: Vec::new(),
            });
            self.streams.len() - 1
        });
        stream.1 += 1000 * text.matches('#').count();
        self.streams[place].text += text;
        self.streams[place].times.push(origin.time);
    }
}

impl Reader for Recorder {
    type Stream = Recorded;
    type Session = ();

    fn heap_bytes(stream: &Recorded) -> usize {
        stream.1
    }

    fn feed(&mut self, stream: &mut Recorded, (): &mut (), origin: &Origin, data: &[u8]) {
        assert!(!data.is_empty());
        self.last_fed = data.as_ptr().addr();
        self.write(stream, origin, str::from_utf8(data).unwrap());
    }

    fn skip(&mut self, stream: &mut Recorded, (): &mut (), origin: &Origin, length: u64) {
        assert!(length > 0);
        self.write(stream, origin, &format!("[{length}]"));
    }

    fn finish(&mut self, stream: &mut Recorded, (): &mut (), origin: &Origin) {
        self.write(stream, origin, "$");
    }

    fn lone_payload(&mut self, origin: &Origin, data: &[u8], _missing: u64) {
        let text = format!("({})", str::from_utf8(data).unwrap());
        self.write(&mut Recorded::default(), origin, &text);
    }
}

/// A segment between a client's `port` and port 80. Addresses and time are the wire's to fill in.
fn headers(port: u16, from_client: bool, seq: u32, ack: u32, tcp_flags: u8) -> Headers {
    let mut ends = [([1; 16], port), ([2; 16], 80)];
    ends.rotate_left(usize::from(!from_client));
    let [(src, src_port), (dst, dst_port)] = ends;
    Headers {
        time: 0,
        src,
        dst,
        seq,
        ack,
        missing: 0,
        src_port,
        dst_port,
        window: 0,
        ip_id: 0,
        tos: 0,
        fragmentation: 0,
        vlans: [0; 2],
        protocol: Protocol::Tcp,
        ipv6: true,
        ttl: 64,
        tcp_flags,
        icmp_type: 0,
        icmp_code: 0,
    }
}

struct Wire {
    table: Table<Recorder>,
    /// The client's.
    port: u16,
    now: u64,
    /// What timestamps are ahead of the clock by.
    skew: u64,
}

impl Wire {
    fn new() -> Self {
        Self::with(Limits::default())
    }

    fn with(limits: Limits) -> Self {
        Self {
            table: Table::new(Recorder::default(), limits),
            port: 1000,
            now: 0,
            skew: 0,
        }
    }

    /// After a handshake: the client's stream starts at 100, and the server's at 500.
    fn established() -> Self {
        let mut wire = Self::new();
        wire.handshake(100, 500);
        wire
    }

    fn handshake(&mut self, client: u32, server: u32) -> &mut Self {
        self.client(client.wrapping_sub(1), SYN, "")
            .server(server - 1, client, SYN | ACK, "")
    }

    fn send(&mut self, mut headers: Headers, payload: &str) -> &mut Self {
        headers.time = self.now + self.skew;
        let segment = Segment::new(&headers, payload.as_bytes());
        let mut lookup = self.table.look_up(&headers, false);
        self.table.locate(&mut lookup);
        self.table.receive(&lookup, segment, self.now);
        self
    }

    fn client(&mut self, seq: u32, flags: u8, payload: &str) -> &mut Self {
        self.send(headers(self.port, true, seq, 0, flags), payload)
    }

    fn server(&mut self, seq: u32, ack: u32, flags: u8, payload: &str) -> &mut Self {
        self.send(headers(self.port, false, seq, ack, flags), payload)
    }

    fn data(&mut self, seq: u32, payload: &str) -> &mut Self {
        self.client(seq, 0, payload)
    }

    /// Client data of which a snap length cut off `missing` bytes.
    fn cut(&mut self, seq: u32, payload: &str, missing: u32) -> &mut Self {
        self.send(
            Headers {
                missing,
                ..headers(self.port, true, seq, 0, 0)
            },
            payload,
        )
    }

    fn ack(&mut self, ack: u32) -> &mut Self {
        self.server(500, ack, ACK, "")
    }

    fn port(&mut self, port: u16) -> &mut Self {
        self.port = port;
        self
    }

    fn wait(&mut self, milliseconds: u64) -> &mut Self {
        self.now += milliseconds * MILLISECOND;
        self.table.expire(self.now);
        self
    }

    fn end(&mut self) -> &mut Self {
        self.table.close_all(self.now);
        let table = &self.table;
        assert_eq!(
            [table.flows(), table.flow_memory(), table.reorder_memory()],
            [0; 3]
        );
        self
    }

    /// Checks every stream so far, in the order of their first bytes.
    #[track_caller]
    fn shows(&mut self, expected: &[&str]) -> &mut Self {
        let streams = &self.table.reader.streams;
        assert_eq!(
            streams
                .iter()
                .map(|stream| &stream.text)
                .collect::<Vec<_>>(),
            expected
        );
        self
    }

    #[track_caller]
    fn counts<K>(&mut self, which: K, expected: u64) -> &mut Self
    where
        Counts: std::ops::Index<K, Output = u64>,
    {
        assert_eq!(self.table.counts[which], expected);
        self
    }
}
