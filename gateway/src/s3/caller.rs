//! Whoever makes a request, and what they may do in a bucket.

use std::sync::Arc;

use s3s::{S3Error, S3Request, S3Result, s3_error};
use strew_node::{Bucket, BucketName, BucketSettings, ErrorKind, Statement};
use wildmatch::WildMatch;

use super::actions::{
    Action, Class, GET_OBJECT, GET_OBJECT_VERSION, LIST_BUCKET, ON_POLICY, PUT_OBJECT_ACL,
};
use super::errors::in_bucket;
use super::gateway::S3Gateway;
use super::signing::Signer;

/// The key that signed a request, or a stranger with none.
#[derive(Clone)]
pub struct Caller {
    pub signer: Option<Arc<Signer>>,
    pub over_tls: bool,
}

/// A caller in one bucket. It is among the extensions of every request for a bucket that has been let in.
#[derive(Clone)]
pub struct Access {
    pub caller: Caller,
    pub bucket: BucketName,
    pub settings: Arc<BucketSettings>,
}

/// What an action is done to.
#[derive(Clone, Copy)]
pub enum Resource<'a> {
    Bucket,
    /// The listing of a prefix.
    Listing(&'a str),
    Object(&'a str),
}

/// Leave to read an object only if it turns out to be public by its ACL.
#[derive(Clone)]
pub struct OnlyIfPublic {
    pub mark: String,
    /// One who may list the bucket may also be told that an object is missing.
    pub may_list: bool,
}

impl Caller {
    pub fn of<T>(request: &S3Request<T>) -> S3Result<&Self> {
        request.extensions.get().ok_or_else(|| s3_error!(AccessDenied))
    }

    pub fn is_stranger(&self) -> bool {
        self.signer.is_none()
    }

    /// The key's name, if it is append-only.
    pub fn appender(&self) -> Option<&str> {
        self.signer.as_ref().filter(|it| it.terms.append_only).map(|it| it.key.name.as_str())
    }

    /// Whether its key reads and writes every bucket. Only such a key may open a bucket to others,
    /// or weaken how one is kept.
    pub fn is_full(&self) -> bool {
        self.signer.as_ref().is_some_and(|it| it.key.grant == Default::default())
    }

    /// Finds the settings that its rights in a bucket depend on. A key may be about to make the bucket.
    pub async fn enter(&self, gateway: &S3Gateway, name: &str) -> S3Result<Access> {
        let bucket = gateway.bucket(name)?;
        let settings = match bucket.cached_settings().await {
            // A stranger must not cause calls to a manager.
            Err(error) if error.kind() == ErrorKind::NotFound && !self.is_stranger() => {
                match bucket.settings().await {
                    Err(error) if error.kind() == ErrorKind::NotFound => Ok(Arc::default()),
                    settings => settings,
                }
            }
            settings => settings,
        };
        let settings = settings.map_err(in_bucket)?;
        Ok(Access { caller: self.clone(), bucket: bucket.name().clone(), settings })
    }

    /// Refuses an append-only key a bucket in which new objects would push old ones out.
    pub async fn check_may_fill(&self, bucket: &Bucket) -> S3Result {
        if self.appender().is_none() {
            return Ok(());
        }
        let versioning = bucket.cached_versioning().await.map_err(in_bucket)?;
        let usage = bucket.usage().await.map_err(in_bucket)?;
        usage.check_append(bucket.name(), versioning).map_err(in_bucket)
    }
}

impl Access {
    pub fn of<T>(request: &S3Request<T>) -> S3Result<&Self> {
        request.extensions.get().ok_or_else(|| s3_error!(AccessDenied))
    }

    /// A statement that denies comes first. Then the key's own grant, a statement that allows, or one of
    /// the bucket's public settings will do.
    pub fn allow(&self, action: Action, resource: Resource<'_>) -> S3Result {
        self.refuse_if_denied(action, resource)?;
        let (bucket, settings) = (&self.bucket, &self.settings);
        let grant = self.caller.signer.as_ref().map(|signer| &signer.key.grant);
        let by_policy = || self.statements(action.name, resource).any(|statement| statement.allows);
        let is_allowed = match (action.class, grant) {
            (Class::Read, _) => {
                grant.is_some_and(|grant| grant.may_read(bucket))
                    || action.name == GET_OBJECT && settings.opens_objects()
                    || action.name == LIST_BUCKET && settings.opens_listing()
                    || by_policy()
            }
            // Nobody writes without a key, whatever a policy may say.
            (_, None) => false,
            (Class::Govern, _) => self.caller.is_full(),
            (Class::Write, _) if self.caller.appender().is_some() => return Err(only_appends()),
            (_, Some(grant)) if self.caller.appender().is_some() => {
                grant.may_read(bucket) || by_policy()
            }
            (_, Some(grant)) => grant.may_write(bucket) || by_policy(),
        };
        Err(match (action.class, grant) {
            _ if is_allowed => return Ok(()),
            (_, None) => s3_error!(AccessDenied, "that is not public; sign the request with a key"),
            (Class::Read, _) => s3_error!(AccessDenied, "this key may not read {bucket}"),
            (Class::Govern, _) => needs_full_key(action.name),
            _ => s3_error!(AccessDenied, "this key may not write to {bucket}"),
        })
    }

    /// As [`Self::allow`] for reading an object, which its own ACL may allow too. That opens it only
    /// while it is current, since whoever replaces or deletes it means it to be gone.
    pub fn allow_reading(&self, key: &str, names_version: bool) -> S3Result<Option<OnlyIfPublic>> {
        let action = Action::new(GET_OBJECT, Class::Read).on_version(names_version);
        self.refuse_if_denied(action, Resource::Object(key))?;
        let mark = self.settings.mark_in_force().filter(|_| action.name != GET_OBJECT_VERSION);
        match (self.allow(action, Resource::Object(key)), mark) {
            (Err(_), Some(mark)) => {
                let listing =
                    self.allow(Action::new(LIST_BUCKET, Class::Read), Resource::Listing(key));
                Ok(Some(OnlyIfPublic { mark: mark.to_owned(), may_list: listing.is_ok() }))
            }
            (allowed, _) => allowed.map(|()| None),
        }
    }

    /// Making an object public takes a full key, or one that the policy gives `s3:PutObjectAcl`.
    pub fn allow_publishing(&self, key: &str) -> S3Result {
        let resource = Resource::Object(key);
        self.refuse_if_denied(Action::new(PUT_OBJECT_ACL, Class::Write), resource)?;
        if self.settings.block().block_acls {
            return Err(blocked());
        }
        let mut statements = self.statements(PUT_OBJECT_ACL, resource);
        let is_allowed = self.caller.is_full() || statements.any(|it| it.allows && !it.is_public());
        is_allowed.then_some(()).ok_or_else(|| needs_full_key("making an object public"))
    }

    pub fn refuse_if_denied(&self, action: Action, resource: Resource<'_>) -> S3Result {
        let may_mend = self.caller.is_full() && ON_POLICY.contains(&action.name);
        let binds =
            |statement: &Statement| !(statement.allows || may_mend && statement.keys.is_none());
        let mut names = [action.name].into_iter().chain(action.on_object);
        match names.find(|name| self.statements(name, resource).any(binds)) {
            Some(name) => {
                Err(s3_error!(AccessDenied, "the policy of {} denies {name}", self.bucket))
            }
            None => Ok(()),
        }
    }

    /// The statements that are about this caller, this action and this resource.
    fn statements(&self, action: &str, resource: Resource<'_>) -> impl Iterator<Item = &Statement> {
        let name = self.caller.signer.as_ref().map(|signer| &signer.key.name);
        self.settings.statements().filter(move |statement| {
            let (path, prefix) = match resource {
                Resource::Bucket => (self.bucket.to_string(), None),
                Resource::Listing(prefix) => (self.bucket.to_string(), Some(prefix)),
                Resource::Object(key) => (format!("{}/{key}", self.bucket), None),
            };
            let any_match = |patterns: &[String], text| {
                patterns.iter().any(|it| WildMatch::new(it).matches(text))
            };
            statement.keys.as_ref().is_none_or(|keys| name.is_some_and(|name| keys.contains(name)))
                && statement.over_tls.is_none_or(|over_tls| over_tls == self.caller.over_tls)
                && statement.actions.iter().any(|pattern| names_action(pattern, action))
                && any_match(&statement.resources, &path)
                && (statement.list_prefixes.is_empty()
                    || prefix.is_some_and(|prefix| any_match(&statement.list_prefixes, prefix)))
        })
    }
}

pub fn names_action(pattern: &str, action: &str) -> bool {
    WildMatch::new_case_insensitive(pattern).matches(action)
}

pub fn only_appends() -> S3Error {
    s3_error!(AccessDenied, "this key is append-only, and may not change or delete anything")
}

pub fn needs_full_key(deed: &str) -> S3Error {
    s3_error!(AccessDenied, "{deed} takes a key that reads and writes every bucket")
}

pub fn blocked() -> S3Error {
    s3_error!(AccessDenied, "the bucket's public-access block forbids public ACLs")
}
