//! The few requests that a mirror makes of an S3 store.
//!
//! An error's kind says what it is about. `Invalid` is about one object, and the rest can go on. An outage
//! may pass. Any other is about the whole store.

use std::collections::BTreeMap;
use std::time::Duration;

use data_encoding::BASE64;
use hyper::http::request;
use hyper::{Request, Response, StatusCode};
use jiff::{SignedDuration, Timestamp};
use md5::{Digest, Md5};
use rusty_s3::S3Action;
use rusty_s3::actions::{CreateMultipartUpload, ListObjectsV2};
use strew_node::{Bytes, Error, ErrorKind, Result, printable};

use super::connection::Connection;
use super::target::S3Target;

/// The metadata by which a mirror knows its own copies, and which object each is of.
pub const FINGERPRINT: &str = "x-amz-meta-strew-mirror";
const SIGNED_FOR: Duration = Duration::from_secs(3600);
/// A store's clock is followed once it is this far from this machine's.
const MAX_SKEW: SignedDuration = SignedDuration::from_secs(60);

pub type Headers = BTreeMap<String, String>;

pub struct Store<'a> {
    target: &'a S3Target,
    connection: Connection,
    /// How far the store's clock is ahead. It refuses what is signed with a wrong time, which is all that
    /// a board with no clock battery has.
    skew: SignedDuration,
}

/// What a store has under a key.
#[derive(PartialEq, Eq)]
pub enum There {
    Nothing,
    /// A mirror's copy of the object with this fingerprint.
    Copy(String),
    /// Another's object, or one that these credentials may not look at.
    Other,
}

impl<'a> Store<'a> {
    /// Fails, and says why, unless this is an S3 store that knows the bucket and the key.
    pub async fn open(target: &'a S3Target, rate: Option<u64>) -> Result<Self> {
        let mut store =
            Self { target, connection: Connection::new(target, rate)?, skew: SignedDuration::ZERO };
        let mut answer = store.ask_listing(None, 1).await?;
        if !store.skew.is_zero() {
            answer = store.ask_listing(None, 1).await?;
        }
        // A key may be allowed to write and nothing else.
        if element(answer.body(), "Code").as_deref() != Some("AccessDenied") {
            store.read_listing(answer)?;
        }
        Ok(store)
    }

    /// A page of the keys under the prefix, and the token for the next if there is one.
    pub async fn list(&mut self, token: Option<String>) -> Result<(Vec<String>, Option<String>)> {
        let answer = self.ask_listing(token, 1000).await?;
        self.read_listing(answer)
    }

    pub async fn look(&mut self, key: &str) -> Result<There> {
        check_key(key)?;
        let action = self.target.bucket.head_object(Some(&self.target.credentials.0), key);
        let answer = self.send(self.sign(action, &Headers::new()), Bytes::new()).await?;
        Ok(match answer.status() {
            StatusCode::NOT_FOUND => There::Nothing,
            StatusCode::FORBIDDEN => There::Other,
            _ => header(&self.check(answer)?, FINGERPRINT).map_or(There::Other, There::Copy),
        })
    }

    pub async fn put(&mut self, key: &str, mut headers: Headers, body: Bytes) -> Result<()> {
        check_key(key)?;
        headers.extend(checksum(&body));
        let action = self.target.bucket.put_object(Some(&self.target.credentials.0), key);
        self.write(self.sign(action, &headers), body).await.map(drop)
    }

    pub async fn delete(&mut self, key: &str) -> Result<()> {
        check_key(key)?;
        let action = self.target.bucket.delete_object(Some(&self.target.credentials.0), key);
        let answer = self.send(self.sign(action, &Headers::new()), Bytes::new()).await?;
        self.check(answer).map(drop)
    }

    /// Gives the upload's id.
    pub async fn begin_upload(&mut self, key: &str, headers: &Headers) -> Result<String> {
        check_key(key)?;
        let action =
            self.target.bucket.create_multipart_upload(Some(&self.target.credentials.0), key);
        let answer = self.send(self.sign(action, headers), Bytes::new()).await?;
        let begun = CreateMultipartUpload::parse_response(&String::from_utf8_lossy(
            self.check(answer)?.body(),
        ));
        Ok(begun.map_err(|_| self.not_s3())?.upload_id().into())
    }

    /// Gives the part's entity tag.
    pub async fn put_part(
        &mut self,
        key: &str,
        upload: &str,
        number: u16,
        body: Bytes,
    ) -> Result<String> {
        let action =
            self.target.bucket.upload_part(Some(&self.target.credentials.0), key, number, upload);
        self.write(self.sign(action, &checksum(&body)), body).await
    }

    pub async fn finish_upload(&mut self, key: &str, upload: &str, etags: &[String]) -> Result<()> {
        let (head, body) = {
            let S3Target { bucket, credentials, .. } = self.target;
            let action = bucket.complete_multipart_upload(
                Some(&credentials.0),
                key,
                upload,
                etags.iter().map(String::as_str),
            );
            (self.sign(action.clone(), &Headers::new()), action.body())
        };
        let mut answer = self.send(head, body.into()).await?;
        // A store sends its status before it joins the parts, and a failure then shows only in the body.
        if answer.status().is_success() && element(answer.body(), "ETag").is_none() {
            *answer.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
        }
        self.check(answer).map(drop)
    }

    /// It fails only in an outage. An upload that the store will not abort is left to its own rules.
    pub async fn abort_upload(&mut self, key: &str, upload: &str) -> Result<()> {
        let action = self.target.bucket.abort_multipart_upload(
            Some(&self.target.credentials.0),
            key,
            upload,
        );
        self.send(self.sign(action, &Headers::new()), Bytes::new()).await.map(drop)
    }

    async fn ask_listing(&mut self, token: Option<String>, most: usize) -> Result<Response<Bytes>> {
        let mut action = self.target.bucket.list_objects_v2(Some(&self.target.credentials.0));
        action.with_prefix(self.target.prefix.as_str());
        action.with_max_keys(most);
        if let Some(token) = token {
            action.with_continuation_token(token);
        }
        self.send(self.sign(action, &Headers::new()), Bytes::new()).await
    }

    fn read_listing(&self, answer: Response<Bytes>) -> Result<(Vec<String>, Option<String>)> {
        let answer = self.check(answer).map_err(|error| match error.kind() {
            ErrorKind::Invalid => error.with_kind(ErrorKind::Refused),
            _ => error,
        })?;
        let text = String::from_utf8_lossy(answer.body());
        let page = ListObjectsV2::parse_response(&text)
            .ok()
            .filter(|_| text.contains("<ListBucketResult"));
        let page = page.ok_or_else(|| self.not_s3())?;
        Ok((
            page.contents.into_iter().map(|listed| listed.key).collect(),
            page.next_continuation_token,
        ))
    }

    /// A server that says yes to everything, as a captive portal does, gives no entity tag.
    async fn write(&mut self, head: request::Builder, body: Bytes) -> Result<String> {
        let answer = self.send(head, body).await?;
        header(&self.check(answer)?, "etag").ok_or_else(|| self.not_s3())
    }

    fn sign<'b, A: S3Action<'b>>(&self, mut action: A, headers: &Headers) -> request::Builder {
        let mut head = Request::builder().method(A::METHOD.to_str());
        for (name, value) in headers {
            action.headers_mut().insert(name.clone(), value.clone());
            head = head.header(name, value);
        }
        let now = Timestamp::now();
        let url = action.sign_with_time(SIGNED_FOR, &now.checked_add(self.skew).unwrap_or(now));
        head.uri(format!("{}?{}", url.path(), url.query().unwrap_or_default()))
            .header("host", url.authority())
    }

    async fn send(&mut self, head: request::Builder, body: Bytes) -> Result<Response<Bytes>> {
        let answer = self.connection.send(head, body).await;
        let answer =
            answer.map_err(|error| error.context(format!("cannot reach {}", self.target)))?;
        let date = header(&answer, "date")
            .and_then(|date| jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(date).ok());
        if let Some(skew) = date.map(|date| date.duration_since(Timestamp::now())) {
            self.skew = if skew.abs() > MAX_SKEW { skew } else { SignedDuration::ZERO };
        }
        Ok(answer)
    }

    fn check(&self, answer: Response<Bytes>) -> Result<Response<Bytes>> {
        let status = answer.status();
        if status.is_success() {
            return Ok(answer);
        }
        let code = element(answer.body(), "Code").unwrap_or_default();
        let words = [Some(code.clone()), element(answer.body(), "Message")].into_iter().flatten();
        let said = words
            .filter(|words| !words.is_empty())
            .fold(status.to_string(), |said, words| format!("{said}: {words}"));
        let error = match (status.as_u16(), code.as_str()) {
            (500..=599 | 408 | 429, _)
            | (_, "RequestTimeout" | "RequestTimeTooSkewed" | "BadDigest") => {
                Error::unavailable(said)
            }
            (_, "NoSuchBucket") => {
                Error::not_found(said).note("make that bucket there first, or correct its name")
            }
            (401 | 403, _) | (_, "ExpiredToken" | "InvalidToken") => Error::refused(said)
                .note("check the access key, its secret, and what it may do there"),
            (300..=399, _) | (_, "AuthorizationQueryParametersError") => {
                Error::refused(said).note("check the endpoint, and --region")
            }
            (_, "") => Error::refused(said).note("check that the endpoint is an S3 store's"),
            _ => Error::invalid(said),
        };
        Err(error.context(format!("{} turned a request down", self.target)))
    }

    fn not_s3(&self) -> Error {
        Error::refused(format!("{} answers, but not as an S3 store does", self.target))
            .note("check the endpoint")
    }
}

/// A URL cannot have these in its path, so the request would be about another key.
fn check_key(key: &str) -> Result<()> {
    if key.is_empty() || key.split('/').any(|name| matches!(name, "." | "..")) {
        return Err(Error::invalid(
            "S3 cannot name a key that is empty, or has . or .. between slashes",
        )
        .note("`strew mv` gives it another"));
    }
    Ok(())
}

/// Over plain HTTP nothing else would catch bytes that a link has damaged.
fn checksum(body: &[u8]) -> Headers {
    Headers::from([("content-md5".into(), BASE64.encode(&Md5::digest(body)))])
}

fn header(answer: &Response<Bytes>, name: &str) -> Option<String> {
    Some(answer.headers().get(name)?.to_str().ok()?.into())
}

/// The start of the text of an XML element, safe to print.
fn element(xml: &[u8], name: &str) -> Option<String> {
    let xml = String::from_utf8_lossy(xml);
    let (text, _) = xml.split_once(&format!("<{name}>"))?.1.split_once('<')?;
    Some(printable(&text[..text.floor_char_boundary(300)]).into_owned())
}
