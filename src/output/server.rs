//! Serves metrics and health. It has one thread of its own, and bounds what a client can take of it.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Context;
use hyper::body::Incoming;
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::health::{self, Pulse};
use super::metrics::{Metrics, gbps};

const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// For a connection's one request and its answer.
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const SAMPLES_PER_SECOND: u64 = 4;
const SAMPLE_TIME: Duration = Duration::from_millis(1000 / SAMPLES_PER_SECOND);

pub struct MetricsServer {
    listener: TcpListener,
    address: SocketAddr,
}

struct Shared {
    metrics: Metrics,
    /// Capture throughput over the last second.
    gbps: Mutex<f64>,
    pulse: Pulse,
}

impl MetricsServer {
    pub fn bind(address: SocketAddr) -> anyhow::Result<Self> {
        let bind = || {
            let listener = TcpListener::bind(address)?;
            listener.set_nonblocking(true)?;
            let address = listener.local_addr()?;
            std::io::Result::Ok(Self { listener, address })
        };
        bind().with_context(|| format!("cannot serve metrics on {address}"))
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until the process ends.
    pub fn start(self, metrics: Metrics) -> anyhow::Result<()> {
        let start = || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            let listener = {
                let _inside = runtime.enter();
                tokio::net::TcpListener::from_std(self.listener)?
            };
            let shared = Arc::new(Shared {
                metrics,
                gbps: Mutex::new(0.0),
                pulse: Pulse::default(),
            });
            runtime.spawn(take_samples(shared.clone()));
            std::thread::Builder::new()
                .name("metrics".into())
                .spawn(move || runtime.block_on(accept(listener, shared)))
        };
        start().context("cannot start the metrics server")?;
        Ok(())
    }
}

async fn take_samples(shared: Arc<Shared>) {
    let mut samples = VecDeque::new();
    loop {
        let totals = shared.metrics.snapshot();
        shared.pulse.feel(totals.ticks, SAMPLE_TIME);
        let (now, bytes) = (Instant::now(), totals.capture_bytes);
        samples.push_back((now, bytes));
        let (then, bytes_then) = samples[0];
        *shared.gbps.lock().unwrap_or_else(PoisonError::into_inner) =
            gbps(bytes.saturating_sub(bytes_then), now - then);
        if samples.len() > SAMPLES_PER_SECOND as usize {
            samples.pop_front();
        }
        sleep(SAMPLE_TIME).await;
    }
}

async fn accept(listener: tokio::net::TcpListener, shared: Arc<Shared>) {
    let mut open = VecDeque::<JoinHandle<()>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely. Waiting lets connections end.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        // The oldest connection gives way, so that idle clients cannot lock a scraper out.
        open.retain(|task| !task.is_finished());
        if open.len() == MAX_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
        }
        open.push_back(tokio::spawn(serve(stream, shared.clone())));
    }
}

async fn serve(stream: TcpStream, shared: Arc<Shared>) {
    let service = service_fn(|request| {
        let response = respond(&request, &shared);
        async { Ok::<_, Infallible>(response) }
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_REQUEST_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    // A slow or broken client harms only itself.
    let _ = timeout(CONNECTION_TIME, connection).await;
}

fn respond(request: &Request<Incoming>, shared: &Shared) -> Response<String> {
    let (status, body) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => {
            let gbps = *shared.gbps.lock().unwrap_or_else(PoisonError::into_inner);
            (StatusCode::OK, shared.metrics.prometheus(gbps))
        }
        (&Method::GET | &Method::HEAD, "/healthz") => {
            let spool = shared.metrics.spool.as_ref();
            let trouble = spool.and_then(|spool| spool.trouble());
            match health::complaints(&shared.metrics.snapshot(), &shared.pulse, trouble) {
                None => (StatusCode::OK, "ok\n".into()),
                Some(reasons) => (StatusCode::SERVICE_UNAVAILABLE, reasons),
            }
        }
        (_, "/metrics" | "/healthz") => (StatusCode::METHOD_NOT_ALLOWED, "Use GET.\n".into()),
        _ => (StatusCode::NOT_FOUND, "See /metrics and /healthz.\n".into()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let headers = response.headers_mut();
    let text = HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
    headers.insert(CONTENT_TYPE, text);
    headers.insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
    response
}
