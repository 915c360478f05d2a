//! A certificate that follows its files, so that a renewal needs no restart.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strew_node::{Error, Result, printable};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

const LOOK_EVERY: Duration = Duration::from_secs(2);
const MAX_FILE_BYTES: u64 = 1 << 20;

pub struct Certificate {
    files: Files,
    acceptor: Mutex<TlsAcceptor>,
}

#[derive(Clone)]
struct Files {
    chain: PathBuf,
    key: PathBuf,
}

/// The contents are compared, since a board with no clock may give a new file an old time.
type Contents = (Vec<u8>, Vec<u8>);

impl Certificate {
    pub fn load(chain: &Path, key: &Path) -> Result<Self> {
        let files = Files { chain: chain.into(), key: key.into() };
        let acceptor = Mutex::new(files.parse(&files.read()?)?);
        Ok(Self { files, acceptor })
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        self.acceptor.lock().clone()
    }

    /// Never ends. While the files are unusable, as between the writing of one and the other, the last
    /// good certificate stays.
    pub async fn follow_files(&self) {
        let mut known = None;
        loop {
            let files = self.files.clone();
            let reading = tokio::task::spawn_blocking(move || files.read()).await;
            let contents = reading.map_err(Error::other_from).flatten();
            if known.as_ref() != Some(&contents) {
                match contents.clone().and_then(|contents| self.files.parse(&contents)) {
                    Ok(acceptor) => {
                        *self.acceptor.lock() = acceptor;
                        if known.is_some() {
                            tracing::info!("the new TLS certificate is in use");
                        }
                    }
                    Err(error) => tracing::warn!("the old TLS certificate stays: {error:#}"),
                }
                known = Some(contents);
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }
}

impl Files {
    fn read(&self) -> Result<Contents> {
        let read = |path: &Path| {
            let mut bytes = Vec::new();
            let file = std::fs::File::open(path);
            file.and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes))
                .map_err(|error| unusable(path, Error::invalid_from(error)))?;
            Ok::<_, Error>(bytes)
        };
        Ok((read(&self.chain)?, read(&self.key)?))
    }

    fn parse(&self, (chain, key): &Contents) -> Result<TlsAcceptor> {
        let chain = CertificateDer::pem_slice_iter(chain).collect::<Result<Vec<_>, _>>();
        let chain = chain.map_err(|error| unusable(&self.chain, Error::invalid_from(error)))?;
        let key = PrivateKeyDer::from_pem_slice(key)
            .map_err(|error| unusable(&self.key, Error::invalid_from(error)))?;
        #[allow(
            deprecated,
            reason = "ring has no post-quantum exchange, but Noise has brought it already"
        )]
        let builder = ServerConfig::builder_with_provider(Arc::new(ring::default_provider()));
        let config = builder
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
        let config = config.map_err(|error| unusable(&self.chain, Error::invalid_from(error)))?;
        Ok(Arc::new(config).into())
    }
}

fn unusable(path: &Path, error: Error) -> Error {
    error
        .context(format!("cannot use {} for TLS", printable(&path.to_string_lossy())))
        .note("give PEM files: the certificate chain, and its private key without a password")
}
