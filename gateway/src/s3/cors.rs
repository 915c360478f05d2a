//! Tells browsers which pages of other origins may use a bucket.

use hyper::http::request::Parts;
use hyper::{HeaderMap, Method, Response, StatusCode};
use s3s::dto::{
    self, DeleteBucketCorsInput, DeleteBucketCorsOutput, GetBucketCorsInput, GetBucketCorsOutput,
    PutBucketCorsInput, PutBucketCorsOutput,
};
use s3s::{Body, S3Request, S3Result, s3_error};
use strew_node::{CorsRule, SettingChange};

use super::answers::{Answer, header_map, ok};
use super::attributes::text;
use super::errors::{Detail, coded, unset};
use super::gateway::S3Gateway;

/// As in S3.
const MAX_RULES: usize = 100;
const METHODS: [&str; 5] = ["GET", "HEAD", "PUT", "POST", "DELETE"];
const ASKED_METHOD: &str = "access-control-request-method";
const ASKED_HEADERS: &str = "access-control-request-headers";

pub async fn get_bucket_cors(
    gateway: &S3Gateway,
    request: S3Request<GetBucketCorsInput>,
) -> Answer<GetBucketCorsOutput> {
    let rules = gateway.settings(&request.input.bucket).await?.cors.clone();
    if rules.is_empty() {
        return Err(unset("NoSuchCORSConfiguration", "CORS rules"));
    }
    let if_any = |list: Vec<String>| Some(list).filter(|list| !list.is_empty());
    let describe = |rule: CorsRule| dto::CORSRule {
        allowed_headers: if_any(rule.headers),
        allowed_methods: rule.methods,
        allowed_origins: rule.origins,
        expose_headers: if_any(rule.exposed_headers),
        id: rule.id,
        max_age_seconds: rule.max_age_s.and_then(|seconds| seconds.try_into().ok()),
    };
    ok(GetBucketCorsOutput { cors_rules: Some(rules.into_iter().map(describe).collect()) })
}

pub async fn put_bucket_cors(
    gateway: &S3Gateway,
    request: S3Request<PutBucketCorsInput>,
) -> Answer<PutBucketCorsOutput> {
    let rules = request.input.cors_configuration.cors_rules;
    if !(1..=MAX_RULES).contains(&rules.len()) {
        return Err(s3_error!(MalformedXML, "a bucket has from 1 to {MAX_RULES} CORS rules"));
    }
    let rules = rules.into_iter().map(read_rule).collect::<S3Result<_>>()?;
    gateway.change_setting(&request.input.bucket, SettingChange::Cors(rules)).await?;
    ok(PutBucketCorsOutput::default())
}

pub async fn delete_bucket_cors(
    gateway: &S3Gateway,
    request: S3Request<DeleteBucketCorsInput>,
) -> Answer<DeleteBucketCorsOutput> {
    gateway.change_setting(&request.input.bucket, SettingChange::Cors(Vec::new())).await?;
    ok(DeleteBucketCorsOutput::default())
}

fn read_rule(sent: dto::CORSRule) -> S3Result<CorsRule> {
    let mut rule = CorsRule::default();
    (rule.id, rule.origins, rule.methods) = (sent.id, sent.allowed_origins, sent.allowed_methods);
    rule.headers = sent.allowed_headers.unwrap_or_default();
    rule.exposed_headers = sent.expose_headers.unwrap_or_default();
    let max_age_s = sent.max_age_seconds.map(u32::try_from).transpose();
    rule.max_age_s = max_age_s.map_err(|_| s3_error!(MalformedXML, "MaxAgeSeconds is negative"))?;
    let mut patterns = rule.origins.iter().chain(&rule.headers);
    if rule.origins.is_empty() || rule.methods.is_empty() {
        Err(s3_error!(MalformedXML, "a CORS rule needs an origin and a method"))
    } else if let Some(method) = rule.methods.iter().find(|it| !METHODS.contains(&it.as_str())) {
        Err(s3_error!(InvalidRequest, "{method} is not one of {}", METHODS.join(", ")))
    } else if let Some(pattern) = patterns.find(|pattern| pattern.matches('*').count() > 1) {
        Err(s3_error!(InvalidRequest, "\"{pattern}\" has more than one wildcard"))
    } else if let Some(name) =
        rule.exposed_headers.iter().find(|it| it.parse::<hyper::header::HeaderName>().is_err())
    {
        Err(s3_error!(InvalidRequest, "\"{name}\" is not the name of a header to expose"))
    } else {
        Ok(rule)
    }
}

/// What any answer says of its bucket's rules, also if it is an error.
pub fn headers(rules: &[CorsRule], head: &Parts) -> HeaderMap {
    if rules.is_empty() {
        return HeaderMap::new();
    }
    // Also with no Origin, or a cache would give this answer to a page that sends one.
    let vary = "Origin, Access-Control-Request-Headers, Access-Control-Request-Method";
    let mut headers = header_map([("vary", vary.into())]);
    headers.extend(permission(rules, head).unwrap_or_default());
    headers
}

/// Says only whether the request may follow. [`headers`] has the rest.
pub fn preflight(rules: &[CorsRule], head: &Parts) -> S3Result<Response<Body>> {
    let (Some(_), Some(method)) =
        (text(&head.headers, "origin"), text(&head.headers, ASKED_METHOD))
    else {
        let words = "OPTIONS needs the headers Origin and Access-Control-Request-Method";
        return Err(coded(StatusCode::BAD_REQUEST, "BadRequest", words));
    };
    let words = match permission(rules, head) {
        Some(_) => return Ok(Response::default()),
        None if rules.is_empty() => "the bucket has no CORS rules",
        None => "no CORS rule of the bucket allows that origin, method and headers",
    };
    Err(coded(StatusCode::FORBIDDEN, "AccessForbidden", words).field("Method", method))
}

/// The headers of the first rule that allows the request.
fn permission(rules: &[CorsRule], head: &Parts) -> Option<HeaderMap> {
    let origin = text(&head.headers, "origin")?;
    let method = text(&head.headers, ASKED_METHOD).unwrap_or(head.method.as_str());
    let asked = text(&head.headers, ASKED_HEADERS).filter(|_| head.method == Method::OPTIONS);
    let asked = asked.unwrap_or_default().to_ascii_lowercase();
    let asked: Vec<_> = asked.split(',').map(str::trim).filter(|name| !name.is_empty()).collect();
    let (rule, pattern) = rules.iter().find_map(|rule| {
        let pattern = rule.origins.iter().find(|pattern| is_match(pattern, origin))?;
        let allows_header =
            |name: &&str| rule.headers.iter().any(|pattern| is_match(pattern, name));
        (rule.methods.iter().any(|it| it == method) && asked.iter().all(allows_header))
            .then_some((rule, pattern))
    })?;
    let is_for_all = pattern == "*";
    let headers = [
        ("access-control-allow-origin", if is_for_all { "*" } else { origin }.into()),
        ("access-control-allow-credentials", if is_for_all { "" } else { "true" }.into()),
        ("access-control-allow-methods", rule.methods.join(", ")),
        ("access-control-allow-headers", asked.join(", ")),
        ("access-control-expose-headers", rule.exposed_headers.join(", ")),
        ("access-control-max-age", rule.max_age_s.map(|it| it.to_string()).unwrap_or_default()),
    ];
    Some(header_map(headers.into_iter().filter(|(_, value)| !value.is_empty())))
}

fn is_match(pattern: &str, text: &str) -> bool {
    let (pattern, text) = (pattern.to_ascii_lowercase(), text.to_ascii_lowercase());
    match pattern.split_once('*') {
        Some((start, end)) => text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => pattern == text,
    }
}
