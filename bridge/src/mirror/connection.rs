//! One kept HTTP connection, with a cap on its rate and no patience for silence.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use http_body_util::{BodyExt, Limited, StreamBody};
use hyper::Response;
use hyper::body::Frame;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::http::request;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use strew_node::{Bytes, Error, Result};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;

use super::target::S3Target;
use crate::tls;

const CONNECT_WITHIN: Duration = Duration::from_secs(30);
/// For how long the store may take nothing and say nothing.
const PATIENCE: Duration = Duration::from_secs(30);
/// The kernel may hold this much of a body that seems sent, and a link may be this slow in bytes a second.
const BUFFERED_BYTES: usize = 2 << 20;
const SLOWEST_RATE: f64 = 8000.0;
/// Routers and stores forget a connection that is idle, and may not say so.
const KEPT_IDLE_FOR: Duration = Duration::from_secs(4);
const CHUNK_BYTES: usize = 64 << 10;
/// More than a page of a listing.
const MAX_ANSWER_BYTES: usize = 8 << 20;

type Body = StreamBody<BoxStream<'static, Result<Frame<Bytes>, Infallible>>>;

pub struct Connection {
    host: String,
    port: u16,
    tls: Option<TlsConnector>,
    rate: Option<u64>,
    open: Option<Open>,
}

struct Open {
    requests: SendRequest<Body>,
    used_at: Instant,
    _driver: AbortOnDropHandle<hyper::Result<()>>,
}

impl Connection {
    /// It connects when it is first used.
    pub fn new(target: &S3Target, rate: Option<u64>) -> Result<Self> {
        let url = target.bucket.base_url();
        let config =
            (url.scheme() == "https").then(|| tls::client_config(target.authorities.as_deref()));
        Ok(Self {
            host: url.host_str().unwrap_or_default().trim_matches(['[', ']']).into(),
            port: url.port_or_known_default().unwrap_or_default(),
            tls: config.transpose()?.map(TlsConnector::from),
            rate: rate.filter(|&rate| rate > 0),
            open: None,
        })
    }

    /// Whatever goes wrong is an outage.
    pub async fn send(&mut self, head: request::Builder, body: Bytes) -> Result<Response<Bytes>> {
        let is_usable =
            |open: &Open| !open.requests.is_closed() && open.used_at.elapsed() < KEPT_IDLE_FOR;
        let mut open = match self.open.take().filter(is_usable) {
            Some(open) => open,
            None => timeout(CONNECT_WITHIN, self.connect()).await.map_err(|_| silent())??,
        };
        let draining =
            Duration::from_secs_f64(body.len().min(BUFFERED_BYTES) as f64 / SLOWEST_RATE);
        let progress = Arc::new(Mutex::new(Instant::now()));
        let head = head.header("content-length", body.len());
        let request =
            head.body(paced(body, self.rate, progress.clone())).map_err(Error::invalid_from)?;
        let exchange = async {
            open.requests.ready().await.map_err(Error::unavailable_from)?;
            let (head, body) = open
                .requests
                .send_request(request)
                .await
                .map_err(Error::unavailable_from)?
                .into_parts();
            let body =
                Limited::new(body, MAX_ANSWER_BYTES).collect().await.map_err(Error::unavailable)?;
            Ok::<_, Error>(Response::from_parts(head, body.to_bytes()))
        };
        let silence = async {
            loop {
                let last = *progress.lock();
                sleep_until(last + PATIENCE + draining).await;
                if *progress.lock() == last {
                    return silent();
                }
            }
        };
        let answer = tokio::select! {
            answer = exchange => answer?,
            error = silence => return Err(error),
        };
        self.open = Some(Open { used_at: Instant::now(), ..open });
        Ok(answer)
    }

    async fn connect(&self) -> Result<Open> {
        let stream = TcpStream::connect((self.host.as_str(), self.port))
            .await
            .map_err(Error::unavailable_from)?;
        stream.set_nodelay(true).map_err(Error::unavailable_from)?;
        let Some(tls) = &self.tls else { return handshake(stream).await };
        let name = self.host.clone().try_into().map_err(Error::invalid_from)?;
        handshake(tls.connect(name, stream).await.map_err(tls::untrusted)?).await
    }
}

async fn handshake(stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) -> Result<Open> {
    let (requests, driver) =
        http1::handshake(TokioIo::new(stream)).await.map_err(Error::unavailable_from)?;
    Ok(Open {
        requests,
        used_at: Instant::now(),
        _driver: AbortOnDropHandle::new(tokio::spawn(driver)),
    })
}

/// Gives a body out a chunk at a time, each once the rate allows it, and notes when each was taken.
fn paced(bytes: Bytes, rate: Option<u64>, progress: Arc<Mutex<Instant>>) -> Body {
    let chunk_bytes = rate.map_or(CHUNK_BYTES, |rate| {
        usize::try_from(rate / 4).unwrap_or(usize::MAX).clamp(1, CHUNK_BYTES)
    });
    let chunks = futures::stream::unfold((bytes, Instant::now()), move |(mut bytes, mut due)| {
        let progress = progress.clone();
        async move {
            let chunk = bytes.split_to(chunk_bytes.min(bytes.len()));
            if let Some(rate) = rate {
                // A link that stalled is not made up for by a burst.
                let takes = Duration::from_secs_f64(chunk.len() as f64 / rate as f64);
                due = (due + takes).max(Instant::now());
                sleep_until(due).await;
            }
            *progress.lock() = Instant::now();
            (!chunk.is_empty()).then(|| (Ok(Frame::data(chunk)), (bytes, due)))
        }
    });
    StreamBody::new(chunks.boxed())
}

fn silent() -> Error {
    Error::unavailable("it did not answer in time")
}
