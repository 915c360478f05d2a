//! Object lock: a bucket's default retention, and a version's retention and legal hold.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use hyper::HeaderMap;
use s3s::dto::{
    self, GetObjectLegalHoldInput, GetObjectLegalHoldOutput, GetObjectLockConfigurationInput,
    GetObjectLockConfigurationOutput, GetObjectRetentionInput, GetObjectRetentionOutput,
    PutObjectLegalHoldInput, PutObjectLegalHoldOutput, PutObjectLockConfigurationInput,
    PutObjectLockConfigurationOutput, PutObjectRetentionInput, PutObjectRetentionOutput, Timestamp,
    TimestampFormat,
};
use s3s::{S3Request, S3Result, s3_error};
use strew_node::{
    Bucket, LockMode, LockRule, ObjectInfo, PutRequest, VersionFacts, VersioningChange,
};

use super::actions::{Action, BYPASS_GOVERNANCE, Class};
use super::answers::{Answer, exact_timestamp, millis_of, ok};
use super::attributes::text;
use super::caller::{Access, Caller, Resource};
use super::errors::{coded, in_bucket};
use super::gateway::S3Gateway;
use super::target::Target;
use super::versioning::change_versioning;

const DAY: Duration = Duration::from_secs(86_400);
const DAYS_IN_YEAR: u32 = 365;
/// As in S3.
const MAX_DAYS: u32 = 100 * DAYS_IN_YEAR;
const MODE: &str = "x-amz-object-lock-mode";
const UNTIL: &str = "x-amz-object-lock-retain-until-date";
const LEGAL_HOLD: &str = "x-amz-object-lock-legal-hold";

pub async fn get_object_lock_configuration(
    gateway: &S3Gateway,
    request: S3Request<GetObjectLockConfigurationInput>,
) -> Answer<GetObjectLockConfigurationOutput> {
    let versioning =
        gateway.bucket(&request.input.bucket)?.versioning().await.map_err(in_bucket)?;
    let versioning = versioning.filter(|versioning| versioning.lockable);
    let versioning = versioning.ok_or_else(|| {
        s3_error!(ObjectLockConfigurationNotFoundError, "the bucket has no locks")
    })?;
    let describe = |rule: LockRule| {
        // S3 has no unit under a day.
        let days = i32::try_from(rule.ms.div_ceil(DAY.as_secs() * 1000)).unwrap_or(i32::MAX);
        let years = Some(days / DAYS_IN_YEAR as i32).filter(|_| days % DAYS_IN_YEAR as i32 == 0);
        let mode = Some(word(rule.mode).into());
        let retention =
            dto::DefaultRetention { days: years.is_none().then_some(days), mode, years };
        dto::ObjectLockRule { default_retention: Some(retention) }
    };
    let configuration = dto::ObjectLockConfiguration {
        object_lock_enabled: Some(dto::ObjectLockEnabled::from_static(
            dto::ObjectLockEnabled::ENABLED,
        )),
        rule: versioning.default_lock.map(describe),
    };
    ok(GetObjectLockConfigurationOutput { object_lock_configuration: Some(configuration) })
}

pub async fn put_object_lock_configuration(
    gateway: &S3Gateway,
    request: S3Request<PutObjectLockConfigurationInput>,
) -> Answer<PutObjectLockConfigurationOutput> {
    let bucket = gateway.bucket(&request.input.bucket)?;
    let configuration = request.input.object_lock_configuration.as_ref().filter(|it| {
        it.object_lock_enabled
            .as_ref()
            .is_some_and(|it| it.as_str() == dto::ObjectLockEnabled::ENABLED)
    });
    let configuration = configuration
        .ok_or_else(|| s3_error!(MalformedXML, "ObjectLockEnabled must be Enabled"))?;
    let retention = configuration.rule.as_ref().and_then(|rule| rule.default_retention.as_ref());
    let change = enabling(retention.map(default_rule).transpose()?);
    if bucket.versioning().await.map_err(in_bucket)?.is_none_or(|it| it.suspended) {
        return Err(s3_error!(
            InvalidBucketState,
            "Versioning must be 'Enabled' on the bucket to apply an Object Lock configuration"
        ));
    }
    change_versioning(&bucket, Caller::of(&request)?, change).await?;
    ok(PutObjectLockConfigurationOutput::default())
}

/// The change that lets a bucket's versions be locked, with this default.
pub fn enabling(default: Option<LockRule>) -> VersioningChange {
    let mut change = VersioningChange::default();
    change.lock = default.or(Some(LockRule::new(LockMode::Governance, Duration::ZERO)));
    change
}

fn default_rule(retention: &dto::DefaultRetention) -> S3Result<LockRule> {
    let malformed = || s3_error!(MalformedXML, "a default retention has a mode, and days or years");
    let mode =
        retention.mode.as_ref().and_then(|mode| mode_of(mode.as_str())).ok_or_else(malformed)?;
    let days = match (retention.days, retention.years) {
        (Some(days), None) => i64::from(days),
        (None, Some(years)) => i64::from(years) * i64::from(DAYS_IN_YEAR),
        _ => return Err(malformed()),
    };
    let days =
        u32::try_from(days).ok().filter(|days| (1..=MAX_DAYS).contains(days)).ok_or_else(|| {
            let words = "a retention lasts from a day to 100 years";
            coded(hyper::StatusCode::BAD_REQUEST, "InvalidRetentionPeriod", words)
        })?;
    Ok(LockRule::new(mode, days * DAY))
}

pub async fn get_object_retention(
    gateway: &S3Gateway,
    request: S3Request<GetObjectRetentionInput>,
) -> Answer<GetObjectRetentionOutput> {
    let input = request.input;
    let target = lockable(gateway, &input.bucket, &input.key, input.version_id.as_deref()).await?;
    let lock = target
        .info()
        .await?
        .lock
        .ok_or_else(|| s3_error!(NoSuchObjectLockConfiguration, "the version has no lock"))?;
    let retention = dto::ObjectLockRetention {
        mode: Some(word(lock.mode).into()),
        retain_until_date: Some(exact_timestamp(lock.until_ms)),
    };
    ok(GetObjectRetentionOutput { retention: Some(retention) })
}

pub async fn put_object_retention(
    gateway: &S3Gateway,
    request: S3Request<PutObjectRetentionInput>,
) -> Answer<PutObjectRetentionOutput> {
    let input = &request.input;
    let target = lockable(gateway, &input.bucket, &input.key, input.version_id.as_deref()).await?;
    let version = bypassing(&target, Access::of(&request)?, input.bypass_governance_retention)?;
    let retention = input.retention.as_ref();
    let mode = retention.and_then(|it| it.mode.as_ref()).map(|mode| mode_of(mode.as_str()));
    let changed = match (mode, retention.and_then(|it| it.retain_until_date.clone())) {
        (None, None) => version.unlock().await,
        (Some(Some(mode)), Some(until)) => version.lock(mode, system_time(&until)?).await,
        _ => {
            return Err(s3_error!(
                MalformedXML,
                "a retention has a date, and is GOVERNANCE or COMPLIANCE"
            ));
        }
    };
    target.blame(changed).await?;
    ok(PutObjectRetentionOutput::default())
}

pub async fn get_object_legal_hold(
    gateway: &S3Gateway,
    request: S3Request<GetObjectLegalHoldInput>,
) -> Answer<GetObjectLegalHoldOutput> {
    let input = request.input;
    let target = lockable(gateway, &input.bucket, &input.key, input.version_id.as_deref()).await?;
    let status = if target.info().await?.legal_hold { "ON" } else { "OFF" };
    let status = Some(dto::ObjectLockLegalHoldStatus::from_static(status));
    ok(GetObjectLegalHoldOutput { legal_hold: Some(dto::ObjectLockLegalHold { status }) })
}

pub async fn put_object_legal_hold(
    gateway: &S3Gateway,
    request: S3Request<PutObjectLegalHoldInput>,
) -> Answer<PutObjectLegalHoldOutput> {
    let input = request.input;
    let target = lockable(gateway, &input.bucket, &input.key, input.version_id.as_deref()).await?;
    let is_on = input.legal_hold.and_then(|hold| is_on(hold.status?.as_str()));
    let is_on = is_on.ok_or_else(|| s3_error!(MalformedXML, "a legal hold is ON or OFF"))?;
    target.blame(target.handle()?.set_legal_hold(is_on).await).await?;
    ok(PutObjectLegalHoldOutput::default())
}

/// The version, with the right to lift a lock in governance mode if that was asked for and may be had.
pub fn bypassing(
    target: &Target,
    access: &Access,
    is_asked: Option<bool>,
) -> S3Result<strew_node::ObjectVersion> {
    let version = target.handle()?;
    let bypassing = Action::new(BYPASS_GOVERNANCE, Class::Govern);
    Ok(
        if is_asked == Some(true) && access.allow(bypassing, Resource::Object(&target.key)).is_ok()
        {
            version.bypass_governance()
        } else {
            version
        },
    )
}

/// Gives a put the lock and the hold that its headers ask for.
pub async fn as_asked(
    mut put: PutRequest,
    bucket: &Bucket,
    headers: &HeaderMap,
) -> S3Result<PutRequest> {
    let [mode, until, hold] = [MODE, UNTIL, LEGAL_HOLD].map(|name| text(headers, name));
    if mode.or(until).or(hold).is_none() {
        return Ok(put);
    }
    check_lockable(bucket).await?;
    if mode.or(until).is_some() {
        let until = until.and_then(|until| Timestamp::parse(TimestampFormat::DateTime, until).ok());
        let (mode, until) = mode.and_then(mode_of).zip(until).ok_or_else(|| {
            s3_error!(InvalidArgument, "{MODE} is GOVERNANCE or COMPLIANCE, and goes with {UNTIL}")
        })?;
        put = put.lock(mode, system_time(&until)?);
    }
    match hold.map(is_on) {
        Some(None) => Err(s3_error!(InvalidArgument, "{LEGAL_HOLD} is ON or OFF")),
        Some(Some(true)) => Ok(put.legal_hold()),
        _ => Ok(put),
    }
}

/// What a read says of a version's own lock.
pub fn headers(info: &ObjectInfo) -> [(&'static str, Option<String>); 3] {
    let facts = VersionFacts::of(&info.attributes);
    let date = |ms| {
        let mut text = Vec::new();
        exact_timestamp(ms).format(TimestampFormat::DateTime, &mut text).ok()?;
        String::from_utf8(text).ok()
    };
    [
        (MODE, facts.lock.map(|lock| word(lock.mode))),
        (UNTIL, facts.lock.and_then(|lock| date(lock.until_ms))),
        (LEGAL_HOLD, facts.legal_hold.then(|| "ON".into())),
    ]
}

async fn lockable(
    gateway: &S3Gateway,
    bucket: &str,
    key: &str,
    version: Option<&str>,
) -> S3Result<Target> {
    let bucket = gateway.bucket(bucket)?;
    check_lockable(&bucket).await?;
    Target::new(bucket, key, version).await
}

async fn check_lockable(bucket: &Bucket) -> S3Result {
    let is_lockable = |it: Option<strew_node::Versioning>| it.is_some_and(|it| it.lockable);
    if is_lockable(bucket.cached_versioning().await.map_err(in_bucket)?)
        || is_lockable(bucket.versioning().await.map_err(in_bucket)?)
    {
        return Ok(());
    }
    Err(s3_error!(InvalidRequest, "Bucket is missing Object Lock Configuration"))
}

fn system_time(date: &Timestamp) -> S3Result<SystemTime> {
    let time = UNIX_EPOCH + Duration::from_millis(millis_of(date));
    let is_near = time <= SystemTime::now() + MAX_DAYS * DAY;
    is_near
        .then_some(time)
        .ok_or_else(|| s3_error!(InvalidArgument, "a retention lasts 100 years at most"))
}

fn mode_of(word: &str) -> Option<LockMode> {
    match word {
        "GOVERNANCE" => Some(LockMode::Governance),
        "COMPLIANCE" => Some(LockMode::Compliance),
        _ => None,
    }
}

fn word(mode: LockMode) -> String {
    mode.to_string().to_uppercase()
}

fn is_on(status: &str) -> Option<bool> {
    ["ON", "OFF"].contains(&status).then_some(status == "ON")
}
