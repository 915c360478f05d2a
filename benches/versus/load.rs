//! The client: puts distinct bodies for a while, then gets them back and compares.

use std::cell::Cell;
use std::fmt;
use std::time::{Duration, Instant};

use http_body_util::BodyExt;
use rand::Rng;
use rusty_s3::S3Action;
use strew_node::Bytes;

use crate::Outcome;
use crate::s3_client::{Endpoint, Http};

pub struct Case {
    pub name: &'static str,
    bytes: usize,
    connections: usize,
}

pub const CASES: [Case; 3] = [
    Case { name: "1 KiB", bytes: 1 << 10, connections: 16 },
    Case { name: "64 KiB", bytes: 64 << 10, connections: 16 },
    Case { name: "32 MiB", bytes: 32 << 20, connections: 2 },
];

/// Each body is a slice of one random block from an offset of its own, so no two pieces are alike.
pub struct Load {
    noise: Bytes,
    lasting: Duration,
}

#[derive(Clone, Copy)]
pub struct Pace {
    pub per_second: f64,
    p99: Duration,
}

impl Load {
    pub fn new(lasting: Duration) -> Self {
        let mut noise = vec![0; 64 << 20];
        rand::rng().fill_bytes(&mut noise);
        Self { noise: noise.into(), lasting }
    }

    /// The pace of puts and then of gets, for each case.
    pub async fn run(&self, s3: &Endpoint) -> Outcome<Vec<Pace>> {
        let (mut paces, run) = (Vec::new(), rand::random::<u32>());
        for case in &CASES {
            // Keys come in no order, as most users' do.
            let key = |number: usize| {
                format!(
                    "{run:x}/{:016x}",
                    strew_placement::hash(&format!("{} {number}", case.bytes))
                )
            };
            let body = |number: usize| self.noise.slice(number..number + case.bytes);
            let put = async |http: &mut Http, number| {
                http.ok(s3.bucket.put_object(Some(&s3.key), &key(number)), body(number))
                    .await
                    .map(drop)
            };
            let (putting, count) = self.measure(s3, case, put).await?;
            let get = async |http: &mut Http, number| {
                compare(s3, http, &key(number % count), &body(number % count)).await
            };
            paces.extend([putting, self.measure(s3, case, get).await?.0]);
        }
        Ok(paces)
    }

    /// Gives the pace, and how many requests were made.
    async fn measure(
        &self,
        s3: &Endpoint,
        case: &Case,
        request: impl AsyncFn(&mut Http, usize) -> Outcome<()>,
    ) -> Outcome<(Pace, usize)> {
        let (began, next) = (Instant::now(), Cell::new(0));
        let connection = async || {
            let (mut http, mut times) = (s3.connect().await?, Vec::new());
            while began.elapsed() < self.lasting {
                let asked = Instant::now();
                request(&mut http, next.replace(next.get() + 1)).await?;
                times.push(asked.elapsed());
            }
            Outcome::Ok(times)
        };
        let mut times = futures::future::try_join_all((0..case.connections).map(|_| connection()))
            .await?
            .concat();
        let per_second = times.len() as f64 / began.elapsed().as_secs_f64();
        times.sort();
        Ok((
            Pace {
                per_second,
                p99: *times.get(times.len() * 99 / 100).ok_or("no request was made")?,
            },
            times.len(),
        ))
    }
}

async fn compare(s3: &Endpoint, http: &mut Http, key: &str, mut expected: &[u8]) -> Outcome<()> {
    let url = s3.bucket.get_object(Some(&s3.key), key).sign(Duration::from_secs(3600));
    let path = format!("{}?{}", url.path(), url.query().unwrap_or_default());
    let mut answer = http.begin("GET", &path, &[], Bytes::new()).await?;
    let different = |status| format!("{key} came back different, with {status}");
    while let Some(frame) = answer.frame().await {
        let bytes = frame?.into_data().unwrap_or_default();
        expected = expected.strip_prefix(&bytes[..]).ok_or_else(|| different(answer.status()))?;
    }
    Ok(expected.is_empty().then_some(()).ok_or_else(|| different(answer.status()))?)
}

impl fmt::Display for Pace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:8.1} ({:6.1} ms)", self.per_second, self.p99.as_secs_f64() * 1000.0)
    }
}
