//! Just enough of an S3 client, on one kept connection. The benchmarks use it too.

use std::error::Error;
use std::time::Duration;

use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use rusty_s3::actions::CreateMultipartUpload;
use rusty_s3::{Bucket, Credentials, S3Action, UrlStyle};
use strew_node::Bytes;

type Outcome<T> = Result<T, Box<dyn Error>>;

/// A bucket at an endpoint, and a key for it.
#[derive(Clone)]
pub struct Endpoint {
    pub bucket: Bucket,
    pub key: Credentials,
}

pub struct Http {
    host: String,
    requests: SendRequest<Full<Bytes>>,
}

impl Endpoint {
    pub fn new(url: &str, bucket: &str, access_key: &str, secret_key: &str) -> Outcome<Self> {
        let bucket = Bucket::new(url.parse()?, UrlStyle::Path, bucket.to_owned(), "us-east-1")?;
        Ok(Self { bucket, key: Credentials::new(access_key, secret_key) })
    }

    pub async fn connect(&self) -> Outcome<Http> {
        Http::connect(self.bucket.base_url().as_str()).await
    }

    pub async fn begin(&self, key: &str) -> Outcome<String> {
        let action = self.bucket.create_multipart_upload(Some(&self.key), key);
        let answer = self.connect().await?.ok(action, Bytes::new()).await?;
        Ok(CreateMultipartUpload::parse_response(std::str::from_utf8(answer.body())?)?
            .upload_id()
            .into())
    }

    /// Gives the part's ETag.
    pub async fn part(&self, key: &str, upload: &str, number: u16, body: Bytes) -> Outcome<String> {
        let action = self.bucket.upload_part(Some(&self.key), key, number, upload);
        Ok(self.connect().await?.ok(action, body).await?.headers()["etag"].to_str()?.into())
    }

    pub async fn complete(&self, key: &str, upload: &str, etags: &[String]) -> Outcome<()> {
        let action = self.bucket.complete_multipart_upload(
            Some(&self.key),
            key,
            upload,
            etags.iter().map(String::as_str),
        );
        self.connect().await?.ok(action.clone(), action.body().into()).await.map(drop)
    }
}

impl Http {
    pub async fn connect(url: &str) -> Outcome<Self> {
        let host = url.parse::<hyper::Uri>()?.authority().ok_or("the URL has no host")?.to_string();
        let stream = tokio::net::TcpStream::connect(&host).await?;
        stream.set_nodelay(true)?;
        let (requests, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(Self { host, requests })
    }

    pub async fn send(
        &mut self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: Bytes,
    ) -> Outcome<Response<Bytes>> {
        let (head, body) = self.begin(method, path, headers, body).await?.into_parts();
        Ok(Response::from_parts(head, body.collect().await?.to_bytes()))
    }

    /// Gives the answer before its body has come.
    pub async fn begin(
        &mut self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: Bytes,
    ) -> Outcome<Response<Incoming>> {
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header("host", &self.host)
            .header("content-length", body.len());
        let request =
            headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
        self.requests.ready().await?;
        Ok(self.requests.send_request(request.body(Full::new(body))?).await?)
    }

    /// Presigns an action, and sends it.
    pub async fn act<'a, A: S3Action<'a>>(
        &mut self,
        action: A,
        headers: &[(&str, &str)],
        body: Bytes,
    ) -> Outcome<Response<Bytes>> {
        let url = action.sign(Duration::from_secs(3600));
        self.send(
            A::METHOD.to_str(),
            &format!("{}?{}", url.path(), url.query().unwrap_or_default()),
            headers,
            body,
        )
        .await
    }

    /// As [`Self::act`], but a refusal is an error.
    pub async fn ok<'a>(
        &mut self,
        action: impl S3Action<'a>,
        body: Bytes,
    ) -> Outcome<Response<Bytes>> {
        match self.act(action, &[], body).await? {
            answer if answer.status().is_success() => Ok(answer),
            answer => {
                Err(format!("{}: {}", answer.status(), String::from_utf8_lossy(answer.body()))
                    .into())
            }
        }
    }
}
