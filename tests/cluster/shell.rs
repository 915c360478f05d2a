//! A shell for S3's clients.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{Fleet, Ran, STREW, run};

/// It is set up for the first peer and its gateway, and for no other service.
pub struct Shell {
    home: PathBuf,
    variables: Vec<(&'static str, String)>,
}

impl Shell {
    pub async fn of(fleet: &Fleet) -> Self {
        let (key, url) = (fleet.s3_key("client").await, fleet.s3_url(0).await);
        let field = |name: &str| key[name].as_str().unwrap().to_owned();
        let programs = Path::new(STREW).parent().unwrap().display();
        let variables = vec![
            ("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap())),
            ("STREW_DIR", fleet.peers[0].folder.display().to_string()),
            ("STREW_TIMEOUT", "90s".into()),
            ("AWS_ACCESS_KEY_ID", field("access_key")),
            ("AWS_SECRET_ACCESS_KEY", field("secret_key")),
            ("AWS_EC2_METADATA_DISABLED", "true".into()),
            ("AWS_ENDPOINT_URL", url.clone()),
            ("RCLONE_CONFIG_STREW_TYPE", "s3".into()),
            ("RCLONE_CONFIG_STREW_PROVIDER", "Other".into()),
            ("RCLONE_CONFIG_STREW_ENV_AUTH", "true".into()),
            ("RCLONE_CONFIG_STREW_ENDPOINT", url.clone()),
            ("RESTIC_REPOSITORY", format!("s3:{url}/backups")),
            ("RESTIC_PASSWORD", "for the test".into()),
        ];
        Self { home: fleet.path(""), variables }
    }

    /// One in which each client has yet to be configured.
    pub fn without_clients_settings(mut self) -> Self {
        self.variables
            .retain(|(name, _)| !name.starts_with("RCLONE") && *name != "RESTIC_REPOSITORY");
        self
    }

    pub async fn run(&self, script: &str) -> Ran {
        let mut shell = Command::new("sh");
        shell.env_clear().envs(self.variables.clone()).env("HOME", &self.home);
        run(shell.current_dir(&self.home).args(["-ec", script]), &[]).await
    }
}
