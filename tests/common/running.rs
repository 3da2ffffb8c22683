//! The binary while it runs.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::thread;
use std::time::{Duration, Instant};

use super::Ended;

const PATIENCE: Duration = Duration::from_secs(60);

pub struct Running {
    pub child: Child,
    /// The start-up message.
    pub greeting: String,
    stdout: Option<Receiver<String>>,
    stderr: Receiver<String>,
}

impl Running {
    /// Returns once the binary says that its capture is open. Standard input is a pipe.
    pub fn start(mut command: Command) -> Self {
        command.stdout(Stdio::piped());
        Self::start_with_its_stdout(command)
    }

    pub fn start_with_its_stdout(mut command: Command) -> Self {
        command.stdin(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut running = Self {
            stdout: child.stdout.take().map(lines),
            stderr: lines(child.stderr.take().unwrap()),
            greeting: String::new(),
            child,
        };
        // Notes, as on building a simulated core, may come first.
        while running.greeting.is_empty() || running.greeting.starts_with("note: ") {
            running.greeting = running.stderr.recv_timeout(4 * PATIENCE).unwrap();
        }
        assert!(running.greeting.contains("backend"), "{}", running.greeting);
        running
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        self.child.stdin.as_ref().unwrap().write_all(bytes).unwrap();
    }

    pub fn next_alert(&self) -> serde_json::Value {
        let line = self.stdout.as_ref().unwrap().recv_timeout(PATIENCE);
        serde_json::from_str(&line.expect("an alert")).unwrap()
    }

    /// Reads standard error up to a line with this text, and returns all that it has read.
    #[track_caller]
    pub fn hears(&self, text: &str) -> String {
        let mut heard = String::new();
        while !heard.contains(text) {
            let line = self.stderr.recv_timeout(PATIENCE);
            heard += &line.unwrap_or_else(|_| panic!("no {text:?} in {heard:?}"));
        }
        heard
    }

    pub fn metrics_address(&self) -> SocketAddr {
        let (_, url) = self.greeting.split_once("http://").unwrap();
        url.split_once('/').unwrap().0.parse().unwrap()
    }

    pub fn scrape(&self) -> String {
        http(
            self.metrics_address(),
            "GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n",
        )
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: a plain system call, on a child that has not been waited for.
        assert_eq!(unsafe { libc::kill(self.child.id() as i32, signal) }, 0);
    }

    /// Waits for the exit with standard input still open, and returns the output not yet taken.
    pub fn wait(mut self) -> Ended {
        eventually("the exit", || self.child.try_wait().unwrap().is_some());
        Ended {
            status: self.child.wait().unwrap().code(),
            stdout: self.stdout.iter().flatten().collect(),
            stderr: self.stderr.iter().collect(),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn lines(pipe: impl Read + Send + 'static) -> Receiver<String> {
    let (sender, receiver) = channel();
    thread::spawn(move || {
        let mut lines = BufReader::new(pipe).lines().map_while(Result::ok);
        lines.try_for_each(|line| sender.send(line + "\n"))
    });
    receiver
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "timed out waiting for {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// As much of the response as came before the server closed or reset the connection.
pub fn http(address: SocketAddr, request: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut response = String::new();
    let _ = stream.write_all(request.as_bytes());
    let _ = stream.read_to_string(&mut response);
    response
}

#[track_caller]
pub fn metric(scrape: &str, series: &str) -> f64 {
    let value = |line: &str| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok();
    let value = scrape.lines().find_map(value);
    value.unwrap_or_else(|| panic!("no {series} in {scrape}"))
}
