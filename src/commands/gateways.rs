//! The options and the start of `--s3` and `--http`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use futures::future::OptionFuture;
use strew_gateway::{Dashboard, Listener, S3Domain, S3Gateway, Traffic};
use strew_node::{Builder, Client, Error, Result};
use strew_protocol::typed;

use crate::output::show;
use crate::secrets;

const TOKEN_FILE: &str = "dashboard-token";
const SHORTEST_TOKEN: usize = 16;
const BLOCK_BYTES: u64 = 4096;

#[derive(Debug, Clone, Args)]
pub struct GatewayOptions {
    /// Serve S3 here, such as 127.0.0.1:9000; `strew key create` makes its keys
    #[arg(long, value_name = "ADDR")]
    s3: Option<String>,
    /// The host name in S3 clients' endpoint, so that BUCKET.NAME is understood; may be repeated. localhost needs none
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    s3_domain: Vec<String>,
    /// How long a multipart upload may stay unfinished [default: 7d]
    #[arg(long, value_name = "DURATION", value_parser = typed::duration)]
    s3_upload_expiry: Option<Duration>,
    /// Serve the dashboard, /metrics, /healthz and /readyz here, such as 127.0.0.1:8080
    #[arg(long, value_name = "ADDR")]
    http: Option<String>,
    /// The dashboard's token [default: the one in DIR/dashboard-token, which is made if need be]
    #[arg(long, value_name = "TOKEN")]
    http_token: Option<String>,
    /// Serve both over TLS, with this PEM chain of certificates
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key [default: in the same file]
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
}

/// The sockets are bound before the peer starts, so that a mistake in them founds no cluster.
pub struct Gateways {
    s3: Option<Listener>,
    domains: Vec<S3Domain>,
    upload_lifetime: Option<Duration>,
    dashboard: Option<(Listener, String)>,
    /// Where to keep a token that is new.
    unsaved: Option<PathBuf>,
}

impl GatewayOptions {
    pub async fn bind(&self, folder: &Path) -> Result<Gateways> {
        if self.tls_key.is_some() && self.tls_cert.is_none() {
            return Err(Error::invalid("--tls-key needs --tls-cert"));
        } else if self.s3_upload_expiry.is_some_and(|lifetime| lifetime < Duration::from_secs(1)) {
            return Err(Error::invalid("--s3-upload-expiry must be a second at least"));
        }
        let names = self.s3_domain.iter().filter(|name| !name.is_empty());
        let domains: Result<_> = names.map(|name| name.parse()).collect();
        let mut gateways = Gateways {
            domains: domains.map_err(|error| error.context("bad value for --s3-domain"))?,
            s3: self.listener(&self.s3).await?,
            upload_lifetime: self.s3_upload_expiry,
            dashboard: None,
            unsaved: None,
        };
        if let Some(listener) = self.listener(&self.http).await? {
            let path = folder.join(TOKEN_FILE);
            let token = match &self.http_token {
                Some(token) => token.trim().to_owned(),
                None if path.exists() && !is_blank(&path) => secrets::read(&path)?,
                None => {
                    gateways.unsaved = Some(path.clone());
                    format!("{:032x}", rand::random::<u128>())
                }
            };
            if token.len() < SHORTEST_TOKEN
                || !token.chars().all(|c| c.is_ascii_alphanumeric() || "-_.~".contains(c))
            {
                let error = Error::invalid("the dashboard's token will not do").note(format!(
                    "use {SHORTEST_TOKEN} or more letters, digits, hyphens, dots and underscores"
                ));
                return Err(match self.http_token {
                    Some(_) => error,
                    None => error.note(format!("or delete {} to have a new one made", show(&path))),
                });
            }
            gateways.dashboard = Some((listener, token));
        }
        Ok(gateways)
    }

    async fn listener(&self, address: &Option<String>) -> Result<Option<Listener>> {
        let Some(address) = address.as_deref().filter(|address| !address.is_empty()) else {
            return Ok(None);
        };
        let listener = Listener::bind(address).await?;
        match &self.tls_cert {
            Some(chain) => {
                listener.with_tls(chain, self.tls_key.as_ref().unwrap_or(chain)).map(Some)
            }
            None => Ok(Some(listener)),
        }
    }
}

impl Gateways {
    pub fn announce(&self, builder: Builder) -> Builder {
        let dashboard = self
            .dashboard
            .as_ref()
            .map(|(listener, token)| format!("{}/?token={token}", listener.url()));
        builder.endpoints(dashboard, self.s3.as_ref().map(Listener::url))
    }

    /// Never ends.
    pub async fn serve(self, client: Client) {
        let traffic = Traffic::default();
        let s3 = self.s3.map(|listener| {
            tracing::info!("S3 is at {}", listener.url());
            let gateway = S3Gateway::new(client.clone(), traffic.clone());
            let gateway = self.domains.into_iter().fold(gateway, S3Gateway::domain);
            self.upload_lifetime
                .into_iter()
                .fold(gateway, S3Gateway::upload_lifetime)
                .serve(listener)
        });
        let dashboard = self.dashboard.map(|(listener, token)| {
            tracing::info!(
                "the dashboard is at {}; `strew status` shows its token",
                listener.url()
            );
            if let Some(Err(error)) = self.unsaved.map(|path| save_token(&path, &token)) {
                tracing::warn!("the dashboard's token will change at the next start: {error:#}");
            }
            Dashboard::new(client, &token, traffic).serve(listener)
        });
        tokio::join!(
            OptionFuture::from(s3),
            OptionFuture::from(dashboard),
            std::future::pending::<()>()
        );
    }
}

/// Whether a file was left empty or zeroed, as a power cut may leave one.
fn is_blank(path: &Path) -> bool {
    let is_short = path.metadata().is_ok_and(|file| file.is_file() && file.len() <= BLOCK_BYTES);
    is_short && std::fs::read(path).is_ok_and(|bytes| bytes.iter().all(|&byte| byte == 0))
}

fn save_token(path: &Path, token: &str) -> Result<()> {
    if is_blank(path) {
        tracing::warn!("{} was empty, so the dashboard has a new token", show(path));
        std::fs::remove_file(path)?;
    }
    secrets::create(path, token)
}
