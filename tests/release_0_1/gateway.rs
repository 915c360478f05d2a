//! `strew-gateway`, as release 0.1 has it.

use std::fmt::Debug;
use std::path::Path;
use std::time::Duration;

use strew_gateway::{Dashboard, Listener, S3Gateway, Traffic};
use strew_node::{Client, Result};

functions! { Dashboard {
    fn new(client: Client, token: &str, traffic: Traffic) -> Dashboard;
    fn serve(this: Dashboard, listener: Listener) -> impl Future<Output = ()> + Send;
}}
implements! { Dashboard: Send, Sync }

functions! { Listener {
    fn bind(address: &str) -> impl Future<Output = Result<Listener>> + Send;
    fn with_tls(this: Listener, certificates: &Path, key: &Path) -> Result<Listener>;
    fn url(this: &Listener) -> String;
}}
implements! { Listener: Send, Sync }

implements! { Traffic: Send, Sync, Debug, Clone, Default }

functions! { S3Gateway {
    fn new(client: Client, traffic: Traffic) -> S3Gateway;
    fn upload_lifetime(this: S3Gateway, upload_lifetime: Duration) -> S3Gateway;
    fn serve(this: S3Gateway, listener: Listener) -> impl Future<Output = ()> + Send;
}}
implements! { S3Gateway: Send, Sync, Debug, Clone }
